package oauth

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// openIDClient is the connector for an OpenID Connect provider. It adds logout, which plain OAuth 2.0 does not have.
type openIDClient struct {
	*client
}

// ReadLogout implements [connector.SingleLogout] with OpenID Connect Back-Channel Logout.
func (c openIDClient) ReadLogout(ctx context.Context, logoutToken string) (*connector.Logout, error) {
	ctx, cancel := c.callContext(ctx)
	defer cancel()
	discovered, err := c.discover(ctx)
	if err != nil {
		return nil, err
	}
	verified, err := c.verifier(discovered).VerifyLogout(ctx, logoutToken)
	if err != nil {
		return nil, err
	}
	var received claims
	if err := verified.Claims(&received); err != nil {
		return nil, err
	}
	if err := c.checkIssuer(discovered, received); err != nil {
		return nil, err
	}
	return &connector.Logout{
		ID:        verified.TokenID,
		Subject:   verified.Subject,
		SessionID: verified.SessionID,
		ExpiresAt: verified.Expiry.Add(clockSkew),
	}, nil
}

// LogoutURL implements [connector.SingleLogout] with OpenID Connect RP-Initiated Logout.
func (c openIDClient) LogoutURL(ctx context.Context, idToken, state string) (string, error) {
	ctx, cancel := c.callContext(ctx)
	defer cancel()
	discovered, err := c.discover(ctx)
	if err != nil {
		return "", err
	}
	endpoint, err := weburl.Parse(discovered.EndSession)
	if err != nil {
		return "", errors.New("the provider's discovery document lists no end_session_endpoint")
	}
	frontPage := c.env.Settings.URL + "/"
	return weburl.AddQuery(endpoint.String(), map[string]string{
		"client_id":                c.settings.ClientID,
		"id_token_hint":            idToken,
		"state":                    state,
		"post_logout_redirect_uri": frontPage,
		// Amazon Cognito uses this name instead. Other providers ignore it.
		"logout_uri": frontPage,
	}), nil
}
