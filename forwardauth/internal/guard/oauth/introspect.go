package oauth

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// activeToken is an access token that is valid now, and the identity behind it.
type activeToken struct {
	claims token.AccessClaims
	caller *identity.Caller
}

// findActiveToken returns nil for a token that is not valid. It uses the same identity
// cache as forward authentication, so that the two always agree.
func (s *Server) findActiveToken(ctx context.Context, accessToken string) (*activeToken, error) {
	if len(accessToken) > token.MaxJWT {
		return nil, nil
	}
	claims, ok := s.verifyAccessToken(accessToken)
	if !ok {
		return nil, nil
	}
	caller, err := s.callers.Resolve(ctx, identity.AsToken, accessToken, s.env.Now())
	if identity.IsRefused(err) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if !caller.AcceptedAt(identity.UserInfo) {
		return nil, nil
	}
	return &activeToken{claims: claims, caller: caller}, nil
}

// verifyAccessToken checks a token's signature and expiry, but not whether it was revoked.
func (s *Server) verifyAccessToken(accessToken string) (token.AccessClaims, bool) {
	var claims token.AccessClaims
	err := s.keys.Ring().Verify(token.Access, accessToken, s.env.Now(), &claims)
	return claims, err == nil
}

var errInvalidToken = &Error{
	Status:      http.StatusUnauthorized,
	Code:        "invalid_token",
	Description: "the token belongs to no user, or is no longer valid",
}

// UserInfo returns the claims about the user of an access token.
func (s *Server) UserInfo(ctx context.Context, accessToken string) (Claims, error) {
	active, err := s.findActiveToken(ctx, accessToken)
	if err != nil {
		return nil, err
	}
	if active == nil || active.caller.UserID == "" {
		return nil, errInvalidToken
	}
	app := s.env.Snapshot().App(active.claims.ClientID)
	if app == nil {
		return nil, errInvalidToken
	}
	user, err := s.store.Read(ctx).Users().ByID(active.caller.UserID)
	if err != nil {
		return nil, err
	}
	claims := s.userClaims(app, user, active.caller.Scopes)
	claims["sub"] = active.claims.Subject
	return claims, nil
}

// Introspect describes a token to the app that it was issued to (RFC 7662). Another app's token is reported as inactive.
func (s *Server) Introspect(ctx context.Context, r Request) (*oidc.IntrospectionResponse, error) {
	if err := r.validateCredentials(); err != nil {
		return nil, err
	}
	if !r.hasSecret() && !r.hasAssertion() {
		return nil, errSecretRequired
	}
	if err := r.require("token"); err != nil {
		return nil, err
	}
	app, err := s.authenticateApp(ctx, r)
	if err != nil {
		return nil, err
	}
	presented := r.Form.Get("token")
	if strings.HasPrefix(presented, token.PrefixRefresh) {
		return s.introspectRefreshToken(s.store.Read(ctx), app, presented)
	}
	return s.introspectAccessToken(ctx, app, presented)
}

func inactive() *oidc.IntrospectionResponse { return &oidc.IntrospectionResponse{Active: false} }

func (s *Server) introspectAccessToken(ctx context.Context, app *registry.App, accessToken string) (*oidc.IntrospectionResponse, error) {
	active, err := s.findActiveToken(ctx, accessToken)
	if err != nil {
		return nil, err
	}
	if active == nil || active.claims.ClientID != app.Name {
		return inactive(), nil
	}
	return &oidc.IntrospectionResponse{
		Active:     true,
		TokenType:  oidc.BearerToken,
		ClientID:   app.Name,
		Scope:      active.caller.Scopes,
		JWTID:      active.claims.ID,
		Issuer:     active.claims.Issuer,
		Subject:    active.claims.Subject,
		Audience:   oidc.Audience(active.claims.Audiences),
		Username:   active.caller.Headers.Plain(identity.UserHeader),
		IssuedAt:   oidc.Time(active.claims.IssuedAt),
		Expiration: oidc.Time(active.caller.Expires),
	}, nil
}

func (s *Server) introspectRefreshToken(reader *store.Reader, app *registry.App, refreshToken string) (*oidc.IntrospectionResponse, error) {
	grant, generation, err := s.sessions.GrantFor(reader, store.OAuthGrant, store.Client{App: app.Name}, refreshToken)
	if errors.Is(err, session.ErrEnded) {
		return inactive(), nil
	}
	if err != nil {
		return nil, err
	}
	login, err := s.sessions.LoginOf(reader, grant)
	if errors.Is(err, session.ErrEnded) {
		return inactive(), nil
	}
	if err != nil {
		return nil, err
	}
	if generation != grant.Generation || len(currentAudiences(app, grant.Audiences)) == 0 {
		return inactive(), nil
	}
	return &oidc.IntrospectionResponse{
		Active:     true,
		ClientID:   app.Name,
		Scope:      app.GrantableTo(s.sessions.Subject(login), grant.Scopes),
		Issuer:     s.env.Settings.URL,
		Subject:    grant.Subject,
		Username:   login.User.Name,
		Expiration: oidc.FromTime(grant.ExpiresAt),
	}, nil
}

// Revoke revokes a token (RFC 7009). Revoking either token of a grant ends the whole
// grant. A token that is unknown or belongs to another client is ignored without an error.
func (s *Server) Revoke(ctx context.Context, r Request) error {
	c, err := s.checkClient(ctx, r)
	if err != nil {
		return err
	}
	if err := r.require("token"); err != nil {
		return err
	}
	presented := r.Form.Get("token")
	if c.isMCP {
		return s.revokeMCPToken(ctx, c.owner, presented)
	}
	grant, _, err := s.sessions.GrantFor(s.store.Read(ctx), store.OAuthGrant, c.owner, presented)
	if errors.Is(err, session.ErrEnded) { // it is not one of the app's refresh tokens
		return s.revokeAccessToken(ctx, c.app, presented)
	}
	if err != nil {
		return err
	}
	return s.revokeGrant(ctx, grant.ID)
}

func (s *Server) revokeAccessToken(ctx context.Context, app *registry.App, accessToken string) error {
	claims, ok := s.verifyAccessToken(accessToken)
	if !ok || claims.ClientID != app.Name {
		return nil
	}
	if claims.Grant != "" {
		return s.revokeGrant(ctx, claims.Grant)
	}
	// A client credentials token has no grant, so its ID is listed as revoked until it expires.
	return s.store.UpdateIn(ctx, store.TopicScope("token "+claims.ID), func(tx *store.Tx) error {
		tx.MarkChanged(claims.ID)
		return identity.RevokedAccessTokens.Put(tx, claims.ID, "", struct{}{}, time.Unix(claims.Expires, 0))
	})
}

// revokeGrant does nothing if the grant does not exist.
func (s *Server) revokeGrant(ctx context.Context, id string) error {
	// The first read only finds the user to lock.
	unlocked, err := s.store.Read(ctx).Grants().ByID(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	err = s.store.UpdateIn(ctx, store.UserScope(unlocked.UserID), func(tx *store.Tx) error {
		grant, err := tx.Grants().ByID(id)
		if err != nil {
			return err
		}
		return s.sessions.Revoke(tx, grant)
	})
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}
