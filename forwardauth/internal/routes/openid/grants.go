package openid

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

func invalidGrant(description string) error {
	return oidc.ErrInvalidGrant().WithDescription("%s", description)
}

// CodeExchange implements op.Server.
func (p *Provider) CodeExchange(ctx context.Context, r *op.ClientRequest[oidc.AccessTokenRequest]) (*op.Response, error) {
	app := appOf(r.Client)
	holder := clientOf(r.Client).holder
	var code authCode
	var grant *store.Grant
	var login *session.Login
	var audiences []string
	scope, err := authCodes.Scope(p.store.Read(ctx), r.Data.Code, p.env.Now())
	if err == nil {
		err = p.store.UpdateIn(ctx, scope, func(tx *store.Tx) (err error) {
			if code, err = p.takeCode(tx, holder, r.Data); err != nil {
				return err
			}
			if audiences, err = code.aim(app, r.Form); err != nil {
				return err
			}
			if grant, login, err = p.grantFor(tx, app, code); err != nil {
				return err
			}
			spent := authCode{Client: holder, GrantID: grant.ID}
			return authCodes.PutFor(tx, holder, r.Data.Code, login.UserID, spent, p.env.Now().Add(spentCodeMemory))
		})
	}
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, session.ErrEnded) {
		err = invalidGrant("the code is unknown or has expired, or its session has ended")
	}
	if err != nil {
		return p.respond(nil, err)
	}
	grant.Audiences = audiences
	return p.respond(p.tokensFor(app, grant, login, grant.Scopes, code.Nonce))
}

// grantFor makes the grant that a person agreed to, or returns session.ErrEnded.
func (p *Provider) grantFor(tx *store.Tx, app *registry.App, code authCode) (*store.Grant, *session.Login, error) {
	login, err := p.sessions.Find(tx.Reader, code.SessionID)
	if err != nil {
		return nil, nil, err
	}
	login.AsOf(code.Strength)
	login.Address = code.Address
	if !p.sessions.Admits(code.Client, login) {
		return nil, nil, session.ErrEnded
	}
	grant, err := p.sessions.Grant(tx, login, store.Grant{
		Kind:      store.OAuthGrant,
		App:       code.App,
		MCP:       code.MCP,
		Subject:   subject(app, login.User),
		Scopes:    code.Scopes,
		Audiences: code.Audiences,
	})
	if err != nil {
		return nil, nil, err
	}
	target := code.App
	detail := strings.Join(grant.Scopes, " ")
	if code.IsMCP() {
		target = code.MCP.Site
		detail = code.Client.String()
	}
	return grant, login, p.audit.Record(tx, audit.At(login.User.Name, login.Address), "login.app", target, detail)
}

// takeCode spends a code, whether or not the rest of the request is right.
func (p *Provider) takeCode(tx *store.Tx, holder store.Client, request *oidc.AccessTokenRequest) (authCode, error) {
	code, err := authCodes.Take(tx, request.Code, p.env.Now())
	challenge := &oidc.CodeChallenge{Challenge: code.Challenge, Method: oidc.CodeChallengeMethodS256}
	switch {
	case err != nil:
	case code.Client != holder: // undone, so that one app cannot spoil another's code
		err = invalidGrant("the code was issued to another client")
	case code.GrantID != "":
		err = p.revokeReplayed(tx, code)
	case code.RedirectURI != request.RedirectURI:
		err = store.Kept{Err: invalidGrant("redirect_uri differs from that of the authorization request")}
	// A verifier with no challenge means that someone stripped the challenge.
	case code.Challenge+request.CodeVerifier != "" && !oidc.VerifyCodeChallenge(challenge, request.CodeVerifier):
		err = store.Kept{Err: invalidGrant("code_verifier does not match")}
	}
	return code, err
}

func (p *Provider) revokeReplayed(tx *store.Tx, code authCode) error {
	grant, err := tx.Grants().ByID(code.GrantID)
	if err != nil {
		return err
	}
	if err := p.sessions.Revoke(tx, grant); err != nil {
		return err
	}
	if err := p.audit.Record(tx, audit.Background, "grant.reuse", grant.Subject, code.Client.String()); err != nil {
		return err
	}
	return store.Kept{Err: invalidGrant("the code was used before; the tokens that it gave are revoked")}
}

// RefreshToken implements op.Server.
func (p *Provider) RefreshToken(ctx context.Context, r *op.ClientRequest[oidc.RefreshTokenRequest]) (*op.Response, error) {
	app := appOf(r.Client)
	holder := clientOf(r.Client).holder
	grant, _, err := p.sessions.GrantFor(p.store.Read(ctx), store.OAuthGrant, holder, r.Data.RefreshToken)
	var login *session.Login
	var scopes, audiences []string
	if err == nil {
		scopes, err = narrowScopes(app, grant.Scopes, strings.Fields(r.Data.Scopes.String()))
	}
	if err == nil {
		audiences, err = narrowAudiences(app, grant.Audiences, r.Form)
	}
	if err == nil {
		grant, login, err = p.sessions.Refresh(ctx, store.OAuthGrant, holder, r.Data.RefreshToken)
	}
	if errors.Is(err, session.ErrEnded) {
		err = invalidGrant("the refresh token is unknown, was used before, or its session has ended")
	}
	if err != nil {
		return p.respond(nil, err)
	}
	grant.Audiences = audiences
	return p.respond(p.tokensFor(app, grant, login, scopes, ""))
}

// narrowScopes returns the scopes that a refresh asks for. Many clients repeat their first request, so what
// may have been dropped from that is dropped again: a scope with rules, and "roles", which format 1 lacked.
func narrowScopes(app *registry.App, granted, asked []string) (scopes []string, err error) {
	if len(asked) == 0 {
		return granted, nil
	}
	for _, scope := range app.Grantable(asked) {
		if slices.Contains(granted, scope) {
			scopes = append(scopes, scope)
		} else if _, ruled := app.ScopeRules[scope]; !ruled && scope != "roles" {
			return nil, oidc.ErrInvalidScope().WithDescription("a refresh cannot add a scope")
		}
	}
	return scopes, nil
}

// ClientCredentialsExchange implements op.Server. The token has no subject,
// and only the app's own scopes: there is nobody for the standard ones to describe.
func (p *Provider) ClientCredentialsExchange(_ context.Context, r *op.ClientRequest[oidc.ClientCredentialsRequest]) (*op.Response, error) {
	app := appOf(r.Client)
	asked := strings.Fields(r.Data.Scope.String())
	scopes := slices.DeleteFunc(slices.Clone(app.Scopes), func(scope string) bool { return len(asked) > 0 && !slices.Contains(asked, scope) })
	audiences, fault := askedAudiences(app, r.Form)
	if fault != nil {
		return nil, fault
	}
	return p.respond(p.accessToken(app, scopes, token.AccessClaims{
		Audiences: audiences,
		Standard:  token.NewStandard("", app.Name, p.env.Now(), p.env.Now().Add(TokenLifetime)),
		SecretTag: p.env.Snapshot().SecretTag(p.keys.Vault(), app),
	}))
}
