package oauth

import (
	"context"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// NewGoogle builds the connector for Google accounts and Google Workspace.
func NewGoogle(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	return newConnector(env, settings, func(c *client) variant {
		google := c.openIDVariant()
		google.reauthPrompt = promptSelectAccount
		google.expectedIssuer = googleIssuer
		google.adjustProfile = setHostedDomain
		google.skipUserinfo = true
		google.refreshTokenOnConsent = true
		if settings.Recheck != config.Off {
			google.authParams = map[string]string{"access_type": "offline"}
		}
		return google
	})
}

// googleIssuer also accepts the issuer without its scheme, as some of Google's tokens have it.
func googleIssuer(discovered string, received claims) (string, error) {
	_, withoutScheme, _ := strings.Cut(discovered, "://")
	if received.text("iss") == withoutScheme {
		return withoutScheme, nil
	}
	return discovered, nil
}

// setHostedDomain takes the domain from the signed "hd" claim, which is the only proof that a company manages the
// account. Anyone can open a consumer account with a company address, and keep it after leaving the company.
func setHostedDomain(_ context.Context, _ *oauth2.Token, received claims, profile *connector.Profile) error {
	isGmail := profile.Domain == "gmail.com" || profile.Domain == "googlemail.com"
	if profile.Email != "" && !isGmail {
		profile.Domain = policy.Fold(received.text("hd"))
	}
	return nil
}
