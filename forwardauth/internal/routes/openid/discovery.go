package openid

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"

	httphelper "github.com/zitadel/oidc/v3/pkg/http"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

const (
	webFingerPath  = "/.well-known/webfinger"
	issuerRelation = "http://openid.net/specs/connect/1.0/issuer"
)

// metadata serves OpenID's discovery and RFC 8414 alike.
type metadata struct {
	*oidc.DiscoveryConfiguration
	SendsIssuer  bool   `json:"authorization_response_iss_parameter_supported"`
	PushEndpoint string `json:"pushed_authorization_request_endpoint"`
}

func (p *Provider) metadata() metadata {
	issuer := p.env.Settings.URL
	registration, documents := p.waysToRegister()
	withSecret := []oidc.AuthMethod{oidc.AuthMethodBasic, oidc.AuthMethodPost}
	orPublic := append(slices.Clone(withSecret), oidc.AuthMethodNone)
	return metadata{SendsIssuer: true, PushEndpoint: issuer + pushPath, DiscoveryConfiguration: &oidc.DiscoveryConfiguration{
		Issuer:                            issuer,
		AuthorizationEndpoint:             issuer + AuthPath,
		TokenEndpoint:                     issuer + tokenPath,
		DeviceAuthorizationEndpoint:       issuer + deviceCodePath,
		UserinfoEndpoint:                  issuer + userinfoPath,
		IntrospectionEndpoint:             issuer + introspectPath,
		RevocationEndpoint:                issuer + revokePath,
		EndSessionEndpoint:                issuer + EndSessionPath,
		RegistrationEndpoint:              registration,
		ClientIDMetadataDocumentSupported: documents,
		JwksURI:                           issuer + keysPath,
		ScopesSupported:                   registry.StandardScopes,
		ResponseTypesSupported:            []string{"code"},
		ResponseModesSupported:            []string{"query", "form_post"},
		GrantTypesSupported:               []oidc.GrantType{config.GrantCode, config.GrantRefresh, config.GrantClient, oidc.GrantTypeDeviceCode},
		SubjectTypesSupported:             []string{"public"},
		IDTokenSigningAlgValuesSupported:  []string{token.RS256, token.ES256},
		CodeChallengeMethodsSupported:     []oidc.CodeChallengeMethod{oidc.CodeChallengeMethodS256},
		TokenEndpointAuthMethodsSupported: orPublic,
		ClaimsSupported: strings.Fields(
			"iss sub aud iat exp auth_time nonce amr sid name given_name family_name picture preferred_username email email_verified groups orgs roles",
		),
		RevocationEndpointAuthMethodsSupported:    orPublic,
		IntrospectionEndpointAuthMethodsSupported: withSecret,
		BackChannelLogoutSupported:                true,
		BackChannelLogoutSessionSupported:         true,
	}}
}

// Discovery implements op.Server.
func (p *Provider) Discovery(context.Context, *op.Request[struct{}]) (*op.Response, error) {
	return op.NewResponse(p.metadata()), nil
}

func (p *Provider) serveMetadata(w http.ResponseWriter, _ *http.Request) {
	httphelper.MarshalJSON(w, p.metadata())
}

// serveWebFinger names the issuer (RFC 7033). It looks nobody up, so it cannot tell who exists.
func (p *Provider) serveWebFinger(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	resource := query.Get("resource")
	if uri, err := url.Parse(resource); err != nil || uri.Scheme == "" || len(query["resource"]) > 1 {
		op.WriteError(w, r, oidc.ErrInvalidRequest().WithDescription("give one resource, a URI such as acct:sam@example.com"), nil)
		return
	}
	links := []map[string]string{}
	if !query.Has("rel") || slices.Contains(query["rel"], issuerRelation) {
		links = append(links, map[string]string{"rel": issuerRelation, "href": p.env.Settings.URL})
	}
	w.Header().Set("Content-Type", "application/jrd+json")
	_ = json.NewEncoder(w).Encode(map[string]any{"subject": resource, "links": links}) // fails only if the client has gone
}

// WellKnown knows the addresses that standards put at the root of the host even
// when Postern's URL has a path, base. It returns the route that answers one, or "".
func WellKnown(base, path string) string {
	route, inserted := strings.CutSuffix(path, base)
	switch {
	case path == webFingerPath:
		return path
	case inserted && (route == oidc.AuthorizationServerMetadataEndpoint || route == oidc.DiscoveryEndpoint):
		return route
	}
	return ""
}
