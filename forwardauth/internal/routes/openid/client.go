package openid

import (
	"context"
	"net/http"
	"net/netip"
	"slices"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// client shows an app to the library. The embedded interface stands for the
// methods that only the library's own token minting calls.
type client struct {
	op.Client
	app *registry.App
}

func (c client) GetID() string { return c.app.Name }

func (c client) AuthMethod() oidc.AuthMethod {
	if c.app.Public() {
		return oidc.AuthMethodNone
	}
	return oidc.AuthMethodBasic
}

func (c client) GrantTypes() []oidc.GrantType {
	grants := make([]oidc.GrantType, len(c.app.Grants))
	for i, grant := range c.app.Grants {
		grants[i] = oidc.GrantType(grant)
	}
	return grants
}

func appOf(c op.Client) *registry.App { return c.(client).app }

// VerifyClient implements op.Server.
func (p *Provider) VerifyClient(ctx context.Context, r *op.Request[op.ClientCredentials]) (op.Client, error) {
	app, err := p.authenticate(ctx, r.Data)
	if err != nil {
		return nil, p.wireError(err)
	}
	return client{app: app}, nil
}

func (p *Provider) authenticate(ctx context.Context, presented *op.ClientCredentials) (*registry.App, error) {
	app := p.env.Snapshot().App(presented.ClientID)
	right := app != nil && presented.ClientAssertion == "" && app.HasSecret(presented.ClientSecret)
	if app != nil && !app.Public() {
		address, _ := ctx.Value(addressKey{}).(netip.Addr)
		if err := p.limits.GuardSecret(ctx, app.Name, address, presented.ClientSecret, right); err != nil {
			return nil, err
		}
	}
	if !right {
		return nil, op.NewStatusError(oidc.ErrInvalidClient().WithDescription("the client id or its secret is wrong"), http.StatusUnauthorized)
	}
	return app, nil
}

// registered reports whether uri is one of those listed: exactly or, for a
// loopback address, but for its port (RFC 8252, section 7.3).
func registered(listed []string, uri string) bool {
	if slices.Contains(listed, uri) {
		return true
	}
	asked, err := weburl.Parse(uri)
	if err != nil || asked.Scheme != "http" || !slices.Contains([]string{"127.0.0.1", "[::1]", "localhost"}, asked.Host) {
		return false
	}
	return slices.ContainsFunc(listed, func(text string) bool {
		known, err := weburl.Parse(text)
		known.Port = asked.Port
		return err == nil && known == asked
	})
}
