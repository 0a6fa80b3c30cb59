package oauth

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// Values of the "prompt" parameter.
const (
	promptLogin         = "login"
	promptConsent       = "consent"
	promptSelectAccount = "select_account"
)

// LoginURL implements [connector.RedirectLogin].
func (c *client) LoginURL(ctx context.Context, flow connector.Flow, hint string) (string, error) {
	ctx, cancel := c.callContext(ctx)
	defer cancel()
	oauthConfig, err := c.oauthConfig(ctx)
	if err != nil {
		return "", err
	}
	oauthConfig.Scopes = c.scopesFor(flow)
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(flow.Verifier)}
	for name, value := range c.authParams(flow, hint) {
		options = append(options, oauth2.SetAuthURLParam(name, value))
	}
	return oauthConfig.AuthCodeURL(flow.State, options...), nil
}

// authParams returns the parameters of the authorization request that the OAuth library does not set itself.
func (c *client) authParams(flow connector.Flow, hint string) map[string]string {
	params := map[string]string{}
	maps.Copy(params, c.variant.authParams)
	maps.Copy(params, c.settings.AuthParams)
	var maxAge time.Duration
	if flow.Consent {
		addPrompt(params, promptConsent)
		// The person signed in during the first round trip, and need not do so again.
		maxAge = connector.MaxReauthenticationAge
	} else if flow.Reauthenticate {
		addPrompt(params, c.variant.reauthPrompt)
	}
	if flow.Reauthenticate && c.variant.reauthPrompt == promptLogin {
		// With max_age, the provider must send the auth_time claim.
		params["max_age"] = strconv.Itoa(int(maxAge.Seconds()))
	}
	if hint != "" {
		params["login_hint"] = hint
	}
	if c.isOpenID() {
		params["nonce"] = flow.Nonce
	}
	return params
}

func addPrompt(params map[string]string, value string) {
	if !strings.Contains(params["prompt"], value) {
		params["prompt"] = strings.TrimSpace(params["prompt"] + " " + value)
	}
}

// ConsentMayHelp implements [connector.LoginRetrier]. Google, and providers that follow section 11 of OpenID Connect
// Core, issue a refresh token only with prompt=consent.
func (c *client) ConsentMayHelp(flow connector.Flow) bool {
	alreadyAsked := flow.Consent || strings.Contains(c.settings.AuthParams["prompt"], promptConsent)
	if alreadyAsked || c.settings.Recheck == config.Off {
		return false
	}
	if c.variant.refreshTokenOnConsent {
		return true
	}
	return c.isOpenID() && slices.Contains(c.scopesFor(flow), offlineAccess)
}

// Exchange implements [connector.RedirectLogin].
func (c *client) Exchange(ctx context.Context, callback url.Values, flow connector.Flow) (*connector.Profile, *connector.Token, error) {
	ctx, cancel := c.callContext(ctx)
	defer cancel()
	// A code from another provider must not be sent to this one (RFC 9207).
	issuer := callback.Get("iss")
	if c.variant.checkCallbackIssuer && issuer != "" && issuer != c.settings.Issuer {
		return nil, nil, fmt.Errorf("the callback names the issuer %.200q", issuer)
	}
	tokens, err := c.requestTokens(ctx, func(oauthConfig *oauth2.Config) (*oauth2.Token, error) {
		return oauthConfig.Exchange(ctx, callback.Get("code"), oauth2.VerifierOption(flow.Verifier))
	})
	if err != nil {
		return nil, nil, err
	}
	profile, err := c.variant.readProfile(ctx, tokens, flow.Nonce)
	if err != nil {
		return nil, nil, err
	}
	if c.variant.reauthPrompt != promptLogin {
		// This provider cannot be made to authenticate a person again. If Postern kept an old login time, the person could
		// never satisfy a demand for a recent login.
		profile.AuthenticatedAt = time.Time{}
	}
	if err := flow.CheckReauthentication(profile, c.env.Now()); err != nil {
		return nil, nil, err
	}
	return profile, c.tokenForRechecks(flow, tokens), nil
}

// tokenForRechecks returns nil if the response has no token that outlasts the login.
func (c *client) tokenForRechecks(flow connector.Flow, tokens *oauth2.Token) *connector.Token {
	switch {
	case tokens.RefreshToken != "":
		return &connector.Token{Refresh: tokens.RefreshToken, SessionBound: c.isSessionBound(flow, tokens)}
	case c.variant.permanentAccessTokens:
		return &connector.Token{Access: tokens.AccessToken}
	default:
		return nil
	}
}
