package connector

import (
	"context"
	"errors"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// Logout is a provider's word that one of its sessions, or all of a subject's, has ended.
type Logout struct {
	ID, Subject, SessionID string
	ExpiresAt              time.Time
}

// ReadLogout verifies an OpenID back-channel logout token.
func (p *Provider) ReadLogout(ctx context.Context, raw string) (*Logout, error) {
	if !p.speaksOpenID() {
		return nil, errors.New("this type of provider sends no logout tokens")
	}
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	found, err := p.discover(ctx)
	if err != nil {
		return nil, err
	}
	verified, err := p.verifier(found).VerifyLogout(ctx, raw)
	if err != nil {
		return nil, err
	}
	var all claims
	if err := verified.Claims(&all); err != nil {
		return nil, err
	}
	return &Logout{
			ID:        verified.TokenID,
			Subject:   verified.Subject,
			SessionID: verified.SessionID,
			ExpiresAt: verified.Expiry.Add(clockSkew),
		}, p.checkIssuer(
			found,
			all,
		)
}

// LogoutURL is where a browser signs out at the provider, to come back to
// Postern's front page with state.
func (p *Provider) LogoutURL(ctx context.Context, idToken, state string) (string, error) {
	if !p.speaksOpenID() {
		return "", errors.New("this type of provider has no way to sign out")
	}
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	found, err := p.discover(ctx)
	if err != nil {
		return "", err
	}
	endpoint, err := weburl.Parse(found.EndSession)
	if err != nil {
		return "", errors.New("the provider's discovery document lists no end_session_endpoint")
	}
	return weburl.AddQuery(endpoint.String(), map[string]string{
		"client_id": p.ClientID, "id_token_hint": idToken, "post_logout_redirect_uri": p.env.Settings.URL + "/", "state": state,
		"logout_uri": p.env.Settings.URL + "/", // Cognito's name for it, which others ignore
	}), nil
}
