package openid

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// liveAccessToken asks the gate's own cache, so that both always agree. It
// returns nils for a token that does not count.
func (p *Provider) liveAccessToken(ctx context.Context, raw string) (*identity.Caller, *token.AccessClaims, error) {
	var claims token.AccessClaims
	if len(raw) > token.MaxJWT || p.keys.Ring().Verify(token.Access, raw, p.env.Now(), &claims) != nil {
		return nil, nil, nil
	}
	caller, err := p.callers.Resolve(ctx, identity.AsToken, raw, p.env.Now())
	if identity.IsRefused(err) {
		return nil, nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	if !caller.AcceptedAt(identity.UserInfo) {
		return nil, nil, nil
	}
	return caller, &claims, nil
}

// UserInfo implements op.Server.
func (p *Provider) UserInfo(ctx context.Context, r *op.Request[oidc.UserInfoRequest]) (*op.Response, error) {
	caller, claims, err := p.liveAccessToken(ctx, r.Data.AccessToken)
	if err != nil {
		return p.respond(nil, err)
	}
	var app *registry.App
	if caller != nil && caller.UserID != "" {
		app = p.env.Snapshot().App(claims.ClientID)
	}
	if app == nil {
		return nil, op.NewStatusError(
			&oidc.Error{ErrorType: "invalid_token", Description: "the token stands for nobody, or no longer counts"},
			http.StatusUnauthorized,
		)
	}
	user, err := p.store.Read(ctx).Users().ByID(caller.UserID)
	if err != nil {
		return p.respond(nil, err)
	}
	described := p.describe(app, user, caller.Scopes)
	described["sub"] = claims.Subject
	return op.NewResponse(described), nil
}

// Introspect implements op.Server. An app learns of its own tokens only.
func (p *Provider) Introspect(ctx context.Context, r *op.Request[op.IntrospectionRequest]) (*op.Response, error) {
	app, err := p.authenticate(ctx, r.Data.ClientCredentials)
	if err != nil {
		return p.respond(nil, err)
	}
	if strings.HasPrefix(r.Data.Token, token.PrefixRefresh) {
		return p.respond(p.introspectRefresh(p.store.Read(ctx), app, r.Data.Token))
	}
	caller, claims, err := p.liveAccessToken(ctx, r.Data.Token)
	if caller == nil || claims.ClientID != app.Name {
		return p.respond(&oidc.IntrospectionResponse{}, err)
	}
	return op.NewResponse(&oidc.IntrospectionResponse{
		Active:     true,
		TokenType:  oidc.BearerToken,
		ClientID:   app.Name,
		Scope:      caller.Scopes,
		JWTID:      claims.ID,
		Issuer:     claims.Issuer,
		Subject:    claims.Subject,
		Audience:   oidc.Audience(claims.Audiences),
		Username:   caller.Headers.Plain(identity.UserHeader),
		IssuedAt:   oidc.Time(claims.IssuedAt),
		Expiration: oidc.Time(caller.Expires),
	}), nil
}

func (p *Provider) introspectRefresh(r *store.Reader, app *registry.App, raw string) (*oidc.IntrospectionResponse, error) {
	grant, generation, err := p.sessions.GrantFor(r, store.OAuthGrant, store.Client{App: app.Name}, raw)
	var login *session.Login
	if err == nil {
		login, err = p.sessions.LoginOf(r, grant)
	}
	if errors.Is(err, session.ErrEnded) ||
		err == nil && (generation != grant.Generation || len(standingAudiences(app, grant.Audiences)) == 0) {
		return &oidc.IntrospectionResponse{}, nil
	}
	if err != nil {
		return nil, err
	}
	return &oidc.IntrospectionResponse{
		Active:     true,
		ClientID:   app.Name,
		Scope:      app.GrantableTo(p.sessions.Subject(login), grant.Scopes),
		Issuer:     p.env.Settings.URL,
		Subject:    grant.Subject,
		Username:   login.User.Name,
		Expiration: oidc.FromTime(grant.ExpiresAt),
	}, nil
}

// Revocation implements op.Server. Either token of a grant ends the grant. As
// RFC 7009 asks, a token that is unknown or another app's is no error.
func (p *Provider) Revocation(ctx context.Context, r *op.ClientRequest[oidc.RevocationRequest]) (*op.Response, error) {
	app := appOf(r.Client)
	reader := p.store.Read(ctx)
	if clientOf(r.Client).isMCP {
		return p.respond(nil, p.revokeMCP(ctx, clientOf(r.Client).holder, r.Data.Token))
	}
	var claims token.AccessClaims
	if grant, _, err := p.sessions.GrantFor(reader, store.OAuthGrant, store.Client{App: app.Name}, r.Data.Token); err == nil {
		claims.Grant = grant.ID
	} else if !errors.Is(err, session.ErrEnded) {
		return p.respond(nil, err)
	} else if p.keys.Ring().Verify(token.Access, r.Data.Token, p.env.Now(), &claims) != nil || claims.ClientID != app.Name {
		return op.NewResponse(nil), nil
	}
	if claims.Grant != "" {
		return p.respond(nil, p.revokeGrant(ctx, claims.Grant))
	}
	return p.respond(nil, p.store.UpdateIn(ctx, store.OfTopic("token "+claims.ID), func(tx *store.Tx) error {
		tx.Changed(claims.ID)
		return identity.RevokedAccessTokens.Put(tx, claims.ID, "", struct{}{}, time.Unix(claims.Expires, 0))
	}))
}

func (p *Provider) revokeGrant(ctx context.Context, id string) error {
	seen, err := p.store.Read(ctx).Grants().ByID(id)
	if err == nil {
		err = p.store.UpdateIn(ctx, store.OfUser(seen.UserID), func(tx *store.Tx) error {
			grant, err := tx.Grants().ByID(id)
			if err != nil {
				return err
			}
			return p.sessions.Revoke(tx, grant)
		})
	}
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}
