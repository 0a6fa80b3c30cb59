package connector

import (
	"context"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// dialect is how one type of provider differs.
type dialect struct {
	scopes []string
	params map[string]string
	// again asks the provider to let the person choose or prove their account anew.
	again string
	// endpoint is set for providers without discovery.
	endpoint *oauth2.Endpoint
	profile  func(ctx context.Context, tokens *oauth2.Token, nonce string) (*Profile, error)
	// adjust corrects what the standard claims gave.
	adjust func(ctx context.Context, tokens *oauth2.Token, claims claims, profile *Profile) error
	// issuerOf returns the "iss" that a token with these claims must have.
	issuerOf func(discovered string, claims claims) (string, error)
}

// traits are the plain facts about a type of provider. A new type must decide each.
type traits struct {
	// openToAll says that any stranger can found a group there, with any name.
	openToAll bool
	// uniqueHandles says that no two people share a handle.
	uniqueHandles bool
	// checksCallbackIssuer holds a callback's "iss" against the configured issuer (RFC 9207).
	checksCallbackIssuer bool
	// perTenant says that the issuer is a template, which each token fills in.
	perTenant bool
	// skipsUserinfo and needsUserinfo are for ID tokens that say all, or never do.
	skipsUserinfo, needsUserinfo bool
	// hidesOfflineAccess says that the scopes in its answer leave that one out.
	hidesOfflineAccess bool
	// offlineByConsent says that it gives a refresh token at a consent, with no scope for it.
	offlineByConsent bool
	// lastingAccessTokens never expire, and so serve for asking again.
	lastingAccessTokens bool
	// secretInBody says that it takes the client secret nowhere else.
	secretInBody bool
	// freeFormProfile has no standard claim for the subject.
	freeFormProfile bool
}

// types lists every type of provider that speaks OAuth.
var types = map[string]struct {
	dialect func(*Provider) dialect
	traits
}{
	config.OIDC:   {dialect: (*Provider).openID, traits: traits{checksCallbackIssuer: true}},
	config.Google: {dialect: (*Provider).google, traits: traits{skipsUserinfo: true, offlineByConsent: true}},
	config.GitLab: {dialect: (*Provider).openID, traits: traits{openToAll: true, uniqueHandles: true, needsUserinfo: true}},
	config.Entra: {
		dialect: (*Provider).entra,
		traits:  traits{uniqueHandles: true, perTenant: true, skipsUserinfo: true, hidesOfflineAccess: true},
	},
	config.GitHub: {dialect: (*Provider).github, traits: traits{openToAll: true, lastingAccessTokens: true, secretInBody: true}},
	config.OAuth2: {dialect: (*Provider).plainOAuth2, traits: traits{freeFormProfile: true}},
}
