package openid

import (
	"context"
	"net/netip"
	"net/url"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
)

// This file is the part of package oauth that the pages of /auth, /device and /end-session use.

// These types are documented in package oauth.
type (
	AuthRequest   = oauth.AuthRequest
	Step          = oauth.Step
	Answer        = oauth.Answer
	Consent       = oauth.Consent
	DeviceRequest = oauth.DeviceRequest
	DeviceAnswer  = oauth.DeviceAnswer
	// EndSessionRequest is an RP-initiated logout.
	EndSessionRequest = oauth.EndSessionRequest
)

// These constants are documented in package oauth.
const (
	TokenLifetime = oauth.TokenLifetime
	NoAnswer      = oauth.NoAnswer
	Approve       = oauth.Approve
	Deny          = oauth.Deny
)

// IsPushed calls [oauth.IsPushed].
func IsPushed(requestURI string) bool { return oauth.IsPushed(requestURI) }

// ReadAuthRequest calls [oauth.Server.ReadAuthRequest].
func (p *Provider) ReadAuthRequest(query url.Values) (*AuthRequest, error) {
	return p.server.ReadAuthRequest(query)
}

// Decide calls [oauth.Server.Decide].
func (p *Provider) Decide(ctx context.Context, r *AuthRequest, login *session.Login, address netip.Addr, fresh bool) (Step, error) {
	return p.server.Decide(ctx, r, login, address, fresh)
}

// AskConsent calls [oauth.Server.AskConsent].
func (p *Provider) AskConsent(
	ctx context.Context,
	r *AuthRequest,
	login *session.Login,
	address netip.Addr,
) (*Consent, policy.Outcome, error) {
	return p.server.AskConsent(ctx, r, login, address)
}

// Allow calls [oauth.Server.Allow].
func (p *Provider) Allow(ctx context.Context, c *Consent, login *session.Login, address netip.Addr) (Step, error) {
	return p.server.Allow(ctx, c, login, address)
}

// AnswerDevice calls [oauth.Server.AnswerDevice].
func (p *Provider) AnswerDevice(
	ctx context.Context,
	typed string,
	login *session.Login,
	address netip.Addr,
	answer DeviceAnswer,
) (DeviceRequest, error) {
	return p.server.AnswerDevice(ctx, typed, login, address, answer)
}

// ReadEndSession calls [oauth.Server.ReadEndSession].
func (p *Provider) ReadEndSession(query url.Values) (EndSessionRequest, error) {
	return p.server.ReadEndSession(query)
}

// MinimalHint calls [oauth.Server.MinimalHint].
func (p *Provider) BareHint(idToken string, withSession bool) (string, error) {
	return p.server.MinimalHint(idToken, withSession)
}
