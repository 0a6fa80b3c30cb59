package openid

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// verifyMCPClient finds the access that an MCP client uses in one call. Its id does
// not say for which site; the code or the token that it brings does.
func (p *Provider) verifyMCPClient(ctx context.Context, r *op.Request[op.ClientCredentials]) (store.Client, error) {
	if _, err := p.knownClient(r.Data.ClientID); err != nil || r.Data.ClientSecret+r.Data.ClientAssertion != "" {
		why := "an MCP client has no secret"
		if refused := refusal.As(err); refused != nil {
			why = strings.ReplaceAll(refused.Message, `"`, "") // RFC 6749 allows none here
		}
		return store.Client{}, op.NewStatusError(oidc.ErrInvalidClient().WithDescription("%s", why), http.StatusUnauthorized)
	}
	reader := p.store.Read(ctx)
	holder, grant, err := p.issuedTo(reader, r.Form)
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, session.ErrEnded) {
		return store.Client{}, err
	}
	if holder.MCP.ClientTag != token.ShortHash(r.Data.ClientID) {
		// Nothing was issued to this client, so each endpoint answers as for any token that it does not know.
		return store.Client{}, nil
	}
	bound, _ := weburl.Parse(holder.MCP.Resource)
	for _, text := range r.Form["resource"] {
		if asked, _ := weburl.Parse(text); asked.Origin() != bound.Origin() {
			return store.Client{}, invalidTarget("the person consented to " + bound.Origin() + " alone")
		}
	}
	if r.Form.Get("grant_type") == config.GrantRefresh {
		r.Form.Del("scope") // passed over at /auth too, so a client that repeats it adds nothing
		err = p.mayRefreshMCP(reader, grant)
	}
	return holder, err
}

// issuedTo returns the client to which the code or the token of a call was issued, and a token's grant.
func (p *Provider) issuedTo(r *store.Reader, form url.Values) (store.Client, *store.Grant, error) {
	presented := form.Get("token")
	switch form.Get("grant_type") {
	case config.GrantCode:
		code, err := authCodes.Get(r, form.Get("code"), p.env.Now())
		return code.Client, nil, err
	case config.GrantRefresh:
		presented = form.Get("refresh_token")
	}
	var claims token.MCPClaims
	if p.keys.Ring().Verify(token.MCP, presented, p.env.Now(), &claims) != nil {
		claims.Grant = p.sessions.GrantID(presented)
	}
	grant, err := r.Grants().ByID(claims.Grant)
	if err != nil {
		return store.Client{}, nil, err
	}
	return grant.Client(), grant, nil
}

// mayRefreshMCP sends a client back to its user when the site wants more than the
// grant has, such as a second factor. With new tokens it would only be refused again.
func (p *Provider) mayRefreshMCP(r *store.Reader, grant *store.Grant) error {
	login, err := p.sessions.LoginOf(r, grant)
	address, _ := netip.ParseAddr(grant.Address)
	if errors.Is(err, session.ErrEnded) || err == nil && p.decideMCP(grant.MCP.MCPServer, login, address) != policy.Allow {
		return invalidGrant("the access has ended, or the site's rules no longer admit this login")
	}
	return err
}

// mcpTokens says nothing of the person: the client is a stranger's.
func (p *Provider) mcpTokens(grant *store.Grant, login *session.Login) (*tokenAnswer, error) {
	now := p.env.Now()
	standard := token.NewStandard("", grant.MCP.Resource, now, login.TokenExpiry(grant, now, TokenLifetime))
	signed, err := p.keys.Ring().Sign(token.MCP, token.ES256, &token.MCPClaims{Standard: standard, ID: token.Random(), Grant: grant.ID})
	return &tokenAnswer{AccessTokenResponse: &oidc.AccessTokenResponse{
		AccessToken:  signed,
		TokenType:    oidc.BearerToken,
		RefreshToken: p.sessions.RefreshToken(grant),
		ExpiresIn:    uint64(max(standard.Expires-standard.IssuedAt, 0)),
	}}, err
}

// revokeMCP ends the grant of either token, if it is the holder's.
func (p *Provider) revokeMCP(ctx context.Context, holder store.Client, presented string) error {
	issuedTo, grant, err := p.issuedTo(p.store.Read(ctx), url.Values{"token": {presented}})
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	if !holder.IsMCP() || issuedTo != holder {
		return nil
	}
	return p.revokeGrant(ctx, grant.ID)
}
