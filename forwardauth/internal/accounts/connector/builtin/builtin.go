// Package builtin lists the types of provider that Postern supports, and builds the configured providers with
// [NewProviders]. It is the only package that imports the connector implementations.
package builtin

import (
	"fmt"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/connector/ldap"
	"github.com/postern/postern/forwardauth/internal/accounts/connector/oauth"
	"github.com/postern/postern/forwardauth/internal/accounts/connector/saml"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// factories maps the "type" of a provider to the function that builds its connector.
var factories = map[string]connector.Factory{
	config.OIDC:   oauth.NewOIDC,
	config.Google: oauth.NewGoogle,
	config.GitHub: oauth.NewGitHub,
	config.GitLab: oauth.NewGitLab,
	config.Entra:  oauth.NewEntra,
	config.OAuth2: oauth.NewOAuth2,
	config.LDAP:   ldap.New,
	config.SAML:   saml.New,
}

// NewProviders builds the configured providers. It does not contact them.
func NewProviders(env *core.Env) (connector.Providers, error) {
	var providers connector.Providers
	for i := range env.Settings.Providers {
		settings := &env.Settings.Providers[i]
		factory, known := factories[settings.Type]
		if !known {
			return nil, fmt.Errorf("provider %s: the type %s is not known", settings.Name, settings.Type)
		}
		built, err := factory(env, settings)
		if err != nil {
			return nil, err
		}
		providers = append(providers, &connector.Provider{Provider: settings, Admission: settings.Admission(), Connector: built})
	}
	return providers, nil
}
