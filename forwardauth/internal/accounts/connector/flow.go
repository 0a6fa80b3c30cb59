package connector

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

	"github.com/postern/postern/forwardauth/internal/state/config"
)

const (
	promptLogin   = "login"
	promptConsent = "consent"
	maxReloginAge = 5 * time.Minute
)

// Flow is the secrets of one round trip to a provider, and what it asks for.
type Flow struct {
	State, Nonce, Verifier string
	// Again asks the provider not to rely on its own session.
	Again bool
	// Consent marks a second trip, for the refresh token that the first did not bring.
	Consent bool
	// Omit has a bit for each guessed scope to leave out.
	Omit int
}

// LoginURL is where to send the browser. The hint, if any, is who is expected.
func (p *Provider) LoginURL(ctx context.Context, flow Flow, hint string) (string, error) {
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	if saml := p.SAML(); saml != nil {
		return saml.loginURL(ctx, flow)
	}
	client, err := p.oauthClient(ctx)
	if err != nil {
		return "", err
	}
	client.Scopes = p.scopesFor(flow)
	params := map[string]string{}
	maps.Copy(params, p.params)
	maps.Copy(params, p.AuthParams)
	prompt := func(value string) {
		if !strings.Contains(params["prompt"], value) {
			params["prompt"] = strings.TrimSpace(params["prompt"] + " " + value)
		}
	}
	var maxAge time.Duration
	if flow.Consent {
		prompt(promptConsent)
		maxAge = maxReloginAge // the first trip's login will do
	} else if flow.Again {
		prompt(p.again)
	}
	if flow.Again && p.again == promptLogin {
		params["max_age"] = strconv.Itoa(int(maxAge.Seconds())) // which obliges it to send auth_time
	}
	if hint != "" {
		params["login_hint"] = hint
	}
	if p.endpoint == nil {
		params["nonce"] = flow.Nonce
	}
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(flow.Verifier)}
	for name, value := range params {
		options = append(options, oauth2.SetAuthURLParam(name, value))
	}
	return client.AuthCodeURL(flow.State, options...), nil
}

// ConsentMayHelp reports whether a flow that brought no refresh token could get
// one with prompt=consent, as OpenID Connect Core §11 and Google have it.
func (p *Provider) ConsentMayHelp(flow Flow) bool {
	return !flow.Consent && p.Recheck != config.Off && !strings.Contains(p.AuthParams["prompt"], promptConsent) &&
		(p.offlineByConsent || p.endpoint == nil && slices.Contains(p.scopesFor(flow), offlineAccess))
}

// Exchange finishes a login from the callback's query. The token is nil if the
// provider gave nothing to ask again with.
func (p *Provider) Exchange(ctx context.Context, callback url.Values, flow Flow) (*Profile, *Token, error) {
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	if saml := p.SAML(); saml != nil {
		profile, err := saml.exchange(ctx, callback.Get("SAMLResponse"), flow)
		return profile, nil, err
	}
	// RFC 9207: a code from another provider must not be sent to this one.
	if issuer := callback.Get("iss"); issuer != "" && p.checksCallbackIssuer && issuer != p.Issuer {
		return nil, nil, fmt.Errorf("the callback names the issuer %.200q", issuer)
	}
	tokens, err := p.requestTokens(ctx, func(client *oauth2.Config) (*oauth2.Token, error) {
		return client.Exchange(ctx, callback.Get("code"), oauth2.VerifierOption(flow.Verifier))
	})
	if err != nil {
		return nil, nil, err
	}
	profile, err := p.profile(ctx, tokens, flow.Nonce)
	if err != nil {
		return nil, nil, err
	}
	if p.again != promptLogin { // it cannot be made to ask anew, so an old time would be a dead end
		profile.AuthenticatedAt = time.Time{}
	}
	if err := p.checkAnew(flow, profile); err != nil {
		return nil, nil, err
	}
	switch {
	case tokens.RefreshToken != "":
		return profile, &Token{Refresh: tokens.RefreshToken, SessionBound: p.sessionBound(flow, tokens)}, nil
	case p.lastingAccessTokens:
		return profile, &Token{Access: tokens.AccessToken}, nil
	}
	return profile, nil, nil
}

func (p *Provider) checkAnew(flow Flow, profile *Profile) error {
	if at := profile.AuthenticatedAt; flow.Again && !at.IsZero() && p.env.Now().Sub(at) > maxReloginAge {
		return fmt.Errorf("it was asked for a new login, and reports one from %s", at.UTC().Format(time.RFC3339))
	}
	return nil
}
