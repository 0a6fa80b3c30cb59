package openid

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"slices"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// client shows an app or an MCP client to the library. The embedded interface stands for the
// methods that only the library's own token minting calls.
type client struct {
	op.Client
	id  string
	app *registry.App // for an MCP client, the settings that all of them share
	// holder is whose codes and grants this call may use. It is zero for an MCP
	// client that brought nothing which was issued to it.
	holder store.Client
	isMCP  bool
}

func (c client) GetID() string { return c.id }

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
		if grant == config.GrantDevice {
			grants[i] = oidc.GrantTypeDeviceCode
		}
	}
	return grants
}

func clientOf(c op.Client) client { return c.(client) }

func appOf(c op.Client) *registry.App { return clientOf(c).app }

// VerifyClient implements op.Server.
func (p *Provider) VerifyClient(ctx context.Context, r *op.Request[op.ClientCredentials]) (op.Client, error) {
	if p.isMCPClient(r.Data.ClientID) {
		holder, err := p.verifyMCPClient(ctx, r)
		if err != nil {
			return nil, p.wireError(err)
		}
		return client{id: r.Data.ClientID, app: registry.MCPClientSettings(), holder: holder, isMCP: true}, nil
	}
	app, err := p.authenticate(ctx, r.Data)
	if err != nil {
		return nil, p.wireError(err)
	}
	return client{id: app.Name, app: app, holder: store.Client{App: app.Name}}, nil
}

// readingsKey holds what a secret in Basic may stand for.
type readingsKey struct{}

// readings returns what half of a Basic credential may mean: RFC 6749 has it
// URL-encoded, and many clients send it as it is.
func readings(sent string) []string {
	if decoded, err := url.QueryUnescape(sent); err == nil && decoded != sent {
		return []string{decoded, sent}
	}
	return []string{sent}
}

// moveBasicToForm is more lenient than the library, which takes only the encoded
// reading, and refuses credentials that are sent both ways.
func moveBasicToForm(r *http.Request) (*http.Request, error) {
	sentID, sentSecret, isBasic := r.BasicAuth()
	if !isBasic {
		return r, nil
	}
	if err := r.ParseForm(); err != nil {
		return nil, oidc.ErrInvalidRequest().WithDescription("error parsing form")
	}
	id := readings(sentID)[0]
	secrets := readings(sentSecret) // an app's name needs no encoding
	if posted := r.Form.Get("client_secret"); posted != "" {
		if cmp.Or(r.Form.Get("client_id"), id) != id || !slices.Contains(secrets, posted) {
			return nil, oidc.ErrInvalidRequest().WithDescription("the credentials in Basic and in the body differ")
		}
		secrets = []string{posted}
	}
	r.Header.Del("Authorization")
	for _, form := range []url.Values{r.Form, r.PostForm} {
		form.Set("client_id", id)
		form.Set("client_secret", secrets[0])
	}
	return r.WithContext(context.WithValue(r.Context(), readingsKey{}, secrets)), nil
}

func (p *Provider) authenticate(ctx context.Context, presented *op.ClientCredentials) (*registry.App, error) {
	app := p.env.Snapshot().App(presented.ClientID)
	secrets, isBasic := ctx.Value(readingsKey{}).([]string)
	if !isBasic {
		secrets = []string{presented.ClientSecret}
	}
	right := app != nil && presented.ClientAssertion == "" && slices.ContainsFunc(secrets, app.HasSecret)
	if app != nil && !app.Public() {
		if right {
			secrets = []string{secrets[slices.IndexFunc(secrets, app.HasSecret)]}
		}
		address, _ := ctx.Value(addressKey{}).(netip.Addr)
		if err := p.limits.GuardSecret(ctx, app.Name, address, right, secrets...); err != nil {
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
