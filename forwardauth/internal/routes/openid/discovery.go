package openid

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

const (
	webFingerPath  = "/.well-known/webfinger"
	issuerRelation = "http://openid.net/specs/connect/1.0/issuer"
)

// metadata is the document of both OpenID Connect Discovery and RFC 8414.
type metadata struct {
	*oidc.DiscoveryConfiguration
	SendsIssuer  bool   `json:"authorization_response_iss_parameter_supported"`
	PushEndpoint string `json:"pushed_authorization_request_endpoint"`
}

func (p *Provider) serveMetadata(v *web.Visit) error {
	issuer := p.env.Settings.URL
	secretMethods := []oidc.AuthMethod{oidc.AuthMethodBasic, oidc.AuthMethodPost}
	allMethods := []oidc.AuthMethod{oidc.AuthMethodBasic, oidc.AuthMethodPost, oidc.AuthMethodNone}
	grantTypes := []oidc.GrantType{config.GrantCode, config.GrantRefresh, config.GrantClient, oidc.GrantTypeDeviceCode}
	claims := []string{
		"iss", "sub", "aud", "iat", "exp", "auth_time", "nonce", "amr", "sid",
		"name", "given_name", "family_name", "picture", "preferred_username", "email", "email_verified", "groups", "orgs", "roles",
	}
	discovery := &oidc.DiscoveryConfiguration{
		Issuer:                                    issuer,
		AuthorizationEndpoint:                     issuer + AuthPath,
		TokenEndpoint:                             issuer + tokenPath,
		DeviceAuthorizationEndpoint:               issuer + deviceCodePath,
		UserinfoEndpoint:                          issuer + userinfoPath,
		IntrospectionEndpoint:                     issuer + introspectPath,
		RevocationEndpoint:                        issuer + revokePath,
		EndSessionEndpoint:                        issuer + EndSessionPath,
		JwksURI:                                   issuer + keysPath,
		ScopesSupported:                           registry.StandardScopes,
		ResponseTypesSupported:                    []string{"code"},
		ResponseModesSupported:                    []string{"query", "form_post"},
		GrantTypesSupported:                       grantTypes,
		SubjectTypesSupported:                     []string{"public"},
		IDTokenSigningAlgValuesSupported:          []string{token.RS256, token.ES256},
		CodeChallengeMethodsSupported:             []oidc.CodeChallengeMethod{oidc.CodeChallengeMethodS256},
		ClaimsSupported:                           claims,
		TokenEndpointAuthMethodsSupported:         allMethods,
		RevocationEndpointAuthMethodsSupported:    allMethods,
		IntrospectionEndpointAuthMethodsSupported: secretMethods,
		BackChannelLogoutSupported:                true,
		BackChannelLogoutSessionSupported:         true,
	}
	if p.env.Snapshot().HasMCP() {
		discovery.RegistrationEndpoint = issuer + registerPath
		discovery.ClientIDMetadataDocumentSupported = len(p.env.Settings.MCPClientHosts) > 0
	}
	v.Send(http.StatusOK, web.JSON, metadata{DiscoveryConfiguration: discovery, SendsIssuer: true, PushEndpoint: issuer + pushPath})
	return nil
}

func (p *Provider) serveKeys(v *web.Visit) error {
	v.Send(http.StatusOK, web.JSON, p.server.PublicKeys())
	return nil
}

// serveWebFinger names the issuer (RFC 7033). It does not look the account up, so it cannot reveal which accounts exist.
func (p *Provider) serveWebFinger(v *web.Visit) error {
	query := v.URL.Query()
	resource := query.Get("resource")
	if len(query["resource"]) > 1 || !isAbsoluteURI(resource) {
		return oauth.InvalidRequest("give one resource, a URI such as acct:sam@example.com")
	}
	links := []map[string]string{}
	if !query.Has("rel") || slices.Contains(query["rel"], issuerRelation) {
		links = append(links, map[string]string{"rel": issuerRelation, "href": p.env.Settings.URL})
	}
	v.Send(http.StatusOK, "application/jrd+json", map[string]any{"subject": resource, "links": links})
	return nil
}

func isAbsoluteURI(text string) bool {
	uri, err := url.Parse(text)
	if err != nil {
		return false
	}
	return uri.IsAbs()
}

// WellKnown returns the route that serves a well-known URI at the root of the host, or "".
// The standards put these URIs at the root even when Postern's URL has a base path.
func WellKnown(basePath, path string) string {
	if path == webFingerPath {
		return path
	}
	// RFC 8414 appends the issuer's path to the well-known path.
	route, hasBasePath := strings.CutSuffix(path, basePath)
	if hasBasePath && (route == oidc.AuthorizationServerMetadataEndpoint || route == oidc.DiscoveryEndpoint) {
		return route
	}
	return ""
}

// Endpoints returns the label and the URL of each endpoint that an operator copies into an app's settings.
func Endpoints(issuer string) [][2]string {
	return [][2]string{
		{"Issuer", issuer},
		{"Discovery", issuer + oidc.DiscoveryEndpoint},
		{"Authorization", issuer + AuthPath},
		{"Token", issuer + tokenPath},
		{"User info", issuer + userinfoPath},
		{"Keys (JWKS)", issuer + keysPath},
		{"End session", issuer + EndSessionPath},
	}
}
