// Package oauth has the connectors for OpenID Connect and plain OAuth 2.0, and for the services that are built on them:
// Google, GitHub, GitLab and Microsoft Entra.
//
// All of them use one client for the authorization code flow with PKCE. A type of provider is a function such as
// [NewGoogle], which describes in a variant how the service differs from the standard. Start with flow.go for logins, and
// refresh.go for re-checks.
package oauth

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// variant describes one type of provider. Each option is off by default, so start from the variant of [NewOIDC].
type variant struct {
	traits connector.Traits

	// endpoint is set for a provider without OpenID Connect discovery, and nil for all others.
	endpoint *oauth2.Endpoint
	// scopes are requested unless the configuration drops them.
	scopes []string
	// authParams are added to every authorization request.
	authParams map[string]string
	// reauthPrompt is the value of "prompt" that makes a person sign in, or choose an account, again.
	reauthPrompt string

	// readProfile builds a profile from a token response. The nonce is empty in a re-check.
	readProfile func(ctx context.Context, tokens *oauth2.Token, nonce string) (*connector.Profile, error)
	// adjustProfile corrects the profile that was read from the standard OpenID claims.
	adjustProfile func(ctx context.Context, tokens *oauth2.Token, received claims, profile *connector.Profile) error
	// expectedIssuer returns the "iss" that a token must have. If it is nil, that is the issuer in the discovery document.
	expectedIssuer func(discovered string, received claims) (string, error)

	// uniqueHandles means that no two people have the same user name claim.
	uniqueHandles bool
	// checkCallbackIssuer compares the "iss" parameter of a callback with the configured issuer (RFC 9207).
	checkCallbackIssuer bool
	// issuerPerTenant means that the discovered issuer is a template, into which the tenant of each token is inserted.
	issuerPerTenant bool
	// skipUserinfo means that the ID token has every claim, so the user info endpoint is never called.
	skipUserinfo bool
	// alwaysUserinfo means that the ID token is never complete, so the user info endpoint is always called.
	alwaysUserinfo bool
	// hidesOfflineAccess means that a token response does not list offline_access among the granted scopes.
	hidesOfflineAccess bool
	// refreshTokenOnConsent means that the provider issues a refresh token when a person consents, without a scope for it.
	refreshTokenOnConsent bool
	// permanentAccessTokens means that access tokens do not expire, so they can be used for re-checks.
	permanentAccessTokens bool
	// secretInBody means that the provider accepts the client secret only in the request body.
	secretInBody bool
	// subjectMayBeID means that the subject is read from "id" if there is no "sub".
	subjectMayBeID bool
}

// client is the connector for a provider that speaks OAuth 2.0.
type client struct {
	env      *core.Env
	settings *config.Provider
	variant  variant

	// httpClient updates the provider's health gauge with every request, and probeClient does not.
	httpClient  *http.Client
	probeClient *http.Client

	discovery atomic.Pointer[discovery]
	// sendsSecretInBody is false while the client secret is sent in the Authorization header.
	sendsSecretInBody atomic.Bool
	// secretAccepted means that a token request has succeeded, so sendsSecretInBody is known to be right.
	secretAccepted atomic.Bool
}

var (
	_ connector.RedirectLogin = (*client)(nil)
	_ connector.LoginRetrier  = (*client)(nil)
	_ connector.Rechecker     = (*client)(nil)
	_ connector.HealthChecker = (*client)(nil)
	_ connector.SingleLogout  = openIDClient{}
)

// newConnector builds the connector for the variant that describe returns.
func newConnector(env *core.Env, settings *config.Provider, describe func(*client) variant) (connector.Connector, error) {
	authorities, err := settings.Authorities()
	if err != nil {
		return nil, err
	}
	probeClient := outbound.NewClient(authorities)
	httpClient := *probeClient
	httpClient.Transport = gaugeTransport{next: probeClient.Transport, up: env.Metrics.ProviderUp, provider: settings.Name}

	c := &client{env: env, settings: settings, httpClient: &httpClient, probeClient: probeClient}
	c.variant = describe(c)
	c.sendsSecretInBody.Store(settings.ClientSecret == "" || c.variant.secretInBody)
	if c.isOpenID() {
		return openIDClient{client: c}, nil
	}
	return c, nil
}

// NewOAuth2 builds the connector for a plain OAuth 2.0 provider, which describes people only at a user info URL.
func NewOAuth2(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	return newConnector(env, settings, func(c *client) variant {
		return variant{
			endpoint:       &oauth2.Endpoint{AuthURL: settings.AuthURL, TokenURL: settings.TokenURL},
			readProfile:    c.readUserinfoProfile,
			subjectMayBeID: true,
		}
	})
}

func (c *client) readUserinfoProfile(ctx context.Context, tokens *oauth2.Token, _ string) (*connector.Profile, error) {
	var userinfo claims
	if _, err := c.getJSON(ctx, c.settings.UserinfoURL, tokens, &userinfo); err != nil {
		return nil, err
	}
	profile, err := c.profileFromClaims(userinfo)
	if err != nil {
		return profile, err
	}
	profile.GroupsReported = true
	return profile, nil
}

// Traits implements [connector.Connector].
func (c *client) Traits() connector.Traits {
	traits := c.variant.traits
	traits.CaseSensitiveSubjects = true
	return traits
}

// Origin implements [connector.Connector].
func (c *client) Origin() string {
	// Entra's issuer changes with the number of configured tenants, and its subjects contain their tenant already.
	if c.variant.issuerPerTenant {
		return c.settings.Type
	}
	return strings.TrimRight(cmp.Or(c.settings.TokenURL, c.settings.Issuer), "/")
}

func (c *client) isOpenID() bool {
	return c.variant.endpoint == nil
}

func (c *client) redirectURI() string {
	return c.env.Settings.URL + "/auth/" + c.settings.Name
}

// callContext limits the time of the calls that follow, and makes the OAuth libraries use the provider's HTTP client.
func (c *client) callContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(oidc.ClientContext(ctx, c.httpClient), connector.CallTimeout)
}

// CheckHealth implements [connector.HealthChecker].
func (c *client) CheckHealth(ctx context.Context) connector.Health {
	var health connector.Health
	name := c.settings.Name
	serverTime, err := c.ping(ctx)
	if err != nil {
		health.Fail(connector.Describe(name, err), `Check its address, letter for letter, and its "ca"; and that this machine may reach it.`)
		return health
	}
	health.ServerTime = serverTime
	health.Pass(fmt.Sprintf("%s answers. Only a login tries the client secret and the redirect URI, %s.", name, c.redirectURI()))
	return health
}

// ping requests the discovery document or, if the provider has none, any answer from the token endpoint. It returns the
// provider's time, if the response has it.
func (c *client) ping(ctx context.Context) (time.Time, error) {
	ctx, cancel := c.callContext(ctx)
	defer cancel()
	var address string
	if c.isOpenID() {
		if _, err := c.discover(ctx); err != nil {
			return time.Time{}, err
		}
		address = c.discoveryURL()
	} else {
		address = c.variant.endpoint.TokenURL
	}
	status, header, err := c.probe(ctx, address)
	if err != nil {
		return time.Time{}, err
	}
	if status >= http.StatusInternalServerError {
		return time.Time{}, fmt.Errorf("%s answers %d", address, status)
	}
	return connector.ServerTime(header), nil
}

// probe sends a GET request without changing the health gauge, and discards the body of the response.
func (c *client) probe(ctx context.Context, address string) (status int, header http.Header, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return 0, nil, err
	}
	response, err := c.probeClient.Do(request)
	if err != nil {
		return 0, nil, err
	}
	_ = response.Body.Close()
	return response.StatusCode, response.Header, nil
}

// gaugeTransport sets a provider's health gauge from the outcome of each request.
type gaugeTransport struct {
	next     http.RoundTripper
	up       *prometheus.GaugeVec
	provider string
}

func (t gaugeTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.next.RoundTrip(request)
	isUp := err == nil && response.StatusCode < http.StatusInternalServerError
	t.up.WithLabelValues(t.provider).Set(metrics.FromBool(isUp))
	return response, err
}
