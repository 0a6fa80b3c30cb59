package oauth

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Token serves the token endpoint (RFC 6749, section 3.2).
func (s *Server) Token(ctx context.Context, r Request) (*TokenResponse, error) {
	if err := r.require("grant_type"); err != nil {
		return nil, err
	}
	var exchange func(context.Context, client, Request) (*TokenResponse, error)
	grantType := r.Form.Get("grant_type")
	switch grantType {
	case config.GrantCode:
		exchange = s.exchangeCode
	case config.GrantRefresh:
		exchange = s.exchangeRefreshToken
	case config.GrantClient:
		exchange = s.exchangeClientCredentials
	case deviceGrantType:
		exchange = s.exchangeDeviceCode
	default:
		return nil, newError("unsupported_grant_type", grantType+" not supported")
	}
	c, err := s.checkClient(ctx, r)
	if err != nil {
		return nil, err
	}
	return exchange(ctx, c, r)
}

func (s *Server) exchangeCode(ctx context.Context, c client, r Request) (*TokenResponse, error) {
	if err := r.require("code", "redirect_uri"); err != nil {
		return nil, err
	}
	authorized, err := s.redeemCode(ctx, c, r.Form)
	if isGone(err) {
		return nil, invalidGrant("the code is unknown or has expired, or its session has ended")
	}
	if err != nil {
		return nil, err
	}
	return s.mintTokens(c.app, authorized)
}

// redeemCode creates the grant for an authorization code, and records that the code is used.
func (s *Server) redeemCode(ctx context.Context, c client, form url.Values) (*authorization, error) {
	presented := form.Get("code")
	lockScope, err := authCodes.Scope(s.store.Read(ctx), presented, s.env.Now())
	if err != nil {
		return nil, err
	}
	var authorized *authorization
	err = s.store.UpdateIn(ctx, lockScope, func(tx *store.Tx) error {
		code, err := authCodes.Take(tx, presented, s.env.Now())
		if err != nil {
			return err
		}
		if err := s.checkCode(tx, c, code, form); err != nil {
			return err
		}
		authorized, err = s.createGrant(tx, c.app, code, form)
		if err != nil {
			return err
		}
		used := authCode{Client: c.owner, GrantID: authorized.grant.ID}
		return authCodes.PutFor(tx, c.owner, presented, authorized.login.UserID, used, s.env.Now().Add(usedCodeRetention))
	})
	if err != nil {
		return nil, err
	}
	return authorized, nil
}

// checkCode compares a token request with the code that the transaction has just removed.
// A store.Kept error commits that removal, so the client gets only one attempt.
func (s *Server) checkCode(tx *store.Tx, c client, code authCode, form url.Values) error {
	if code.Client != c.owner {
		// This error rolls back, so that one client cannot invalidate another client's code.
		return invalidGrant("the code was issued to another client")
	}
	if code.GrantID != "" {
		return s.revokeReplayedCode(tx, code)
	}
	if code.RedirectURI != form.Get("redirect_uri") {
		return store.CommitAnyway{Err: invalidGrant("redirect_uri differs from that of the authorization request")}
	}
	// A verifier without a challenge fails too. It means that an attacker removed the challenge.
	verifier := form.Get("code_verifier")
	usesPKCE := code.Challenge != "" || verifier != ""
	challenge := &oidc.CodeChallenge{Challenge: code.Challenge, Method: oidc.CodeChallengeMethodS256}
	if usesPKCE && !oidc.VerifyCodeChallenge(challenge, verifier) {
		return store.CommitAnyway{Err: invalidGrant("code_verifier does not match")}
	}
	return nil
}

// revokeReplayedCode revokes the grant that a code created when it was first used. It always returns an error.
func (s *Server) revokeReplayedCode(tx *store.Tx, code authCode) error {
	grant, err := tx.Grants().ByID(code.GrantID)
	if err != nil {
		return err
	}
	if err := s.sessions.Revoke(tx, grant); err != nil {
		return err
	}
	if err := s.audit.Record(tx, audit.Background, "grant.reuse", grant.Subject, code.String()); err != nil {
		return err
	}
	return store.CommitAnyway{Err: invalidGrant("the code was used before; the tokens that it gave are revoked")}
}

// createGrant stores the grant for an authorization code or an approved device code. It
// returns session.ErrEnded if the session has ended or its user may no longer use the client.
func (s *Server) createGrant(tx *store.Tx, app *registry.App, code authCode, form url.Values) (*authorization, error) {
	// If the authorization request named no audiences, the token request may do so.
	if len(code.Audiences) == 0 {
		requested, invalid := requestedAudiences(app, form)
		if invalid != nil {
			return nil, invalid
		}
		code.Audiences = requested
	}
	audiences, err := narrowAudiences(app, code.Audiences, form)
	if err != nil {
		return nil, err
	}
	login, err := s.sessions.Find(tx.Reader, code.SessionID)
	if err != nil {
		return nil, err
	}
	login.RestoreStrength(code.Strength)
	login.Address = code.Address
	if !s.sessions.Admits(code.Client, login) {
		return nil, session.ErrEnded
	}
	grant, err := s.sessions.Grant(tx, login, store.Grant{
		Kind:      store.OAuthGrant,
		App:       code.App,
		MCP:       code.MCP,
		Subject:   subjectClaim(app, login.User),
		Scopes:    code.Scopes,
		Audiences: code.Audiences,
	})
	if err != nil {
		return nil, err
	}
	target := code.App
	detail := strings.Join(grant.Scopes, " ")
	if code.IsMCP() {
		target = code.MCP.Site
		detail = code.String()
	}
	if err := s.audit.Record(tx, audit.UserAt(login.User.Name, login.Address), "login.app", target, detail); err != nil {
		return nil, err
	}
	return &authorization{grant: grant, login: login, scopes: grant.Scopes, audiences: audiences, nonce: code.Nonce}, nil
}

func (s *Server) exchangeRefreshToken(ctx context.Context, c client, r Request) (*TokenResponse, error) {
	if err := r.require("refresh_token"); err != nil {
		return nil, err
	}
	authorized, err := s.refreshGrant(ctx, c, r.Form)
	if errors.Is(err, session.ErrEnded) {
		return nil, invalidGrant("the refresh token is unknown, was used before, or its session has ended")
	}
	if err != nil {
		return nil, err
	}
	return s.mintTokens(c.app, authorized)
}

// refreshGrant rotates a refresh token. It checks the requested scopes and audiences
// first, so that a mistake in them does not use up the token.
func (s *Server) refreshGrant(ctx context.Context, c client, form url.Values) (*authorization, error) {
	refreshToken := form.Get("refresh_token")
	grant, _, err := s.sessions.GrantFor(s.store.Read(ctx), store.OAuthGrant, c.owner, refreshToken)
	if err != nil {
		return nil, err
	}
	// An MCP client's scope is ignored here, as it is in its authorization request.
	var requested []string
	if !c.isMCP {
		requested = strings.Fields(form.Get("scope"))
	}
	scopes, err := narrowScopes(c.app, grant.Scopes, requested)
	if err != nil {
		return nil, err
	}
	audiences, err := narrowAudiences(c.app, grant.Audiences, form)
	if err != nil {
		return nil, err
	}
	grant, login, err := s.sessions.Refresh(ctx, store.OAuthGrant, c.owner, refreshToken)
	if err != nil {
		return nil, err
	}
	return &authorization{grant: grant, login: login, scopes: scopes, audiences: audiences}, nil
}

// narrowScopes returns the scopes of a refreshed token. Many clients repeat the scopes of
// their first request, so a scope that may have been dropped then is dropped again, without
// an error. That applies to a scope with rules, and to "roles", which stored format 1 lacked.
func narrowScopes(app *registry.App, granted, requested []string) ([]string, error) {
	if len(requested) == 0 {
		return granted, nil
	}
	var scopes []string
	for _, scope := range app.Grantable(requested) {
		_, hasRules := app.ScopeRules[scope]
		switch {
		case slices.Contains(granted, scope):
			scopes = append(scopes, scope)
		case hasRules || scope == "roles":
			continue
		default:
			return nil, newError("invalid_scope", "a refresh cannot add a scope")
		}
	}
	return scopes, nil
}

// exchangeClientCredentials issues a token to the app itself. The token has no subject
// and only the app's custom scopes, because the standard scopes describe a user.
func (s *Server) exchangeClientCredentials(_ context.Context, c client, r Request) (*TokenResponse, error) {
	if c.app.Public() {
		return nil, errSecretRequired
	}
	requested := strings.Fields(r.Form.Get("scope"))
	var scopes []string
	for _, scope := range c.app.Scopes {
		if len(requested) == 0 || slices.Contains(requested, scope) {
			scopes = append(scopes, scope)
		}
	}
	audiences, invalid := requestedAudiences(c.app, r.Form)
	if invalid != nil {
		return nil, invalid
	}
	now := s.env.Now()
	return s.mintAccessToken(c.app, scopes, token.AccessClaims{
		Standard:  token.NewStandard("", c.app.Name, now, now.Add(TokenLifetime)),
		Audiences: audiences,
		SecretTag: s.env.Snapshot().SecretTag(s.keys.Vault(), c.app),
	})
}
