package oauth

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

const (
	// clockSkew is how far a provider's clock may be behind Postern's.
	clockSkew = time.Minute
	// discoveryLifetime is how long a discovery document is cached.
	discoveryLifetime = time.Hour
)

// NewOIDC builds the connector for a standard OpenID Connect provider.
func NewOIDC(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	return newConnector(env, settings, func(c *client) variant {
		standard := c.openIDVariant()
		standard.checkCallbackIssuer = true
		return standard
	})
}

// NewGitLab builds the connector for GitLab.
func NewGitLab(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	return newConnector(env, settings, func(c *client) variant {
		gitLab := c.openIDVariant()
		gitLab.traits = connector.Traits{PublicGroups: true, AllowByHandle: true}
		gitLab.uniqueHandles = true
		// GitLab's ID token lacks inherited groups, even when it has a groups claim.
		gitLab.alwaysUserinfo = true
		return gitLab
	})
}

// openIDVariant is the starting point for every type of provider that speaks OpenID Connect.
func (c *client) openIDVariant() variant {
	return variant{
		scopes:        []string{"openid", "email", "profile"},
		reauthPrompt:  promptLogin,
		readProfile:   c.readOpenIDProfile,
		adjustProfile: c.rejectDistributedGroups,
	}
}

// rejectDistributedGroups fails if the groups are a distributed claim, which Postern does not fetch.
func (c *client) rejectDistributedGroups(_ context.Context, _ *oauth2.Token, received claims, profile *connector.Profile) error {
	if !profile.GroupsReported && received.get("_claim_names."+c.groupsClaim()) != nil {
		return errors.New("the provider left the groups out and pointed elsewhere (_claim_names); for Microsoft Entra, use type entra")
	}
	return nil
}

// discovery is a provider's discovery document and its signing keys.
type discovery struct {
	*oidc.Provider `json:"-"`
	Issuer         string   `json:"issuer"`
	Scopes         []string `json:"scopes_supported"`
	EndSession     string   `json:"end_session_endpoint"`
	fetchedAt      time.Time
}

func (c *client) discoveryURL() string {
	return strings.TrimSuffix(c.settings.Issuer, "/") + "/.well-known/openid-configuration"
}

// discover returns the discovery document, and falls back to an expired copy if it cannot be fetched. Failures are not
// cached, so a provider that was down works as soon as it is up again.
func (c *client) discover(ctx context.Context) (*discovery, error) {
	cached := c.discovery.Load()
	if cached != nil && time.Since(cached.fetchedAt) < discoveryLifetime {
		return cached, nil
	}
	fetched, err := c.fetchDiscovery(ctx)
	if err != nil {
		if cached != nil {
			return cached, nil
		}
		return nil, fmt.Errorf("discovery: %.500s", err.Error())
	}
	c.discovery.Store(fetched)
	return fetched, nil
}

func (c *client) fetchDiscovery(ctx context.Context) (*discovery, error) {
	if c.variant.issuerPerTenant {
		// The document's issuer is a template, so it cannot equal the configured one. checkIssuer checks each token.
		ctx = oidc.InsecureIssuerURLContext(ctx, c.settings.Issuer)
	}
	provider, err := oidc.NewProvider(ctx, c.settings.Issuer)
	if err != nil {
		return nil, err
	}
	fetched := &discovery{Provider: provider, fetchedAt: time.Now()}
	if err := provider.Claims(fetched); err != nil {
		return nil, err
	}
	if _, err := weburl.Parse(provider.Endpoint().AuthURL); err != nil {
		return nil, err
	}
	return fetched, nil
}

// verifier checks everything about a token except its issuer. The caller must also call checkIssuer.
func (c *client) verifier(discovered *discovery) *oidc.IDTokenVerifier {
	return discovered.Verifier(&oidc.Config{
		ClientID:        c.settings.ClientID,
		SkipIssuerCheck: true,
		Now:             func() time.Time { return c.env.Now().Add(-clockSkew) },
	})
}

func (c *client) checkIssuer(discovered *discovery, received claims) error {
	expected := discovered.Issuer
	if c.variant.expectedIssuer != nil {
		var err error
		expected, err = c.variant.expectedIssuer(discovered.Issuer, received)
		if err != nil {
			return err
		}
	}
	if received.text("iss") != expected {
		return fmt.Errorf("the token's issuer is %.200q, not %q", received.text("iss"), expected)
	}
	return nil
}

// readOpenIDProfile reads the ID token and the user info. In a re-check the nonce is empty, and the response may have no
// ID token. If there is no user info endpoint either, the profile is nil.
func (c *client) readOpenIDProfile(ctx context.Context, tokens *oauth2.Token, nonce string) (*connector.Profile, error) {
	discovered, err := c.discover(ctx)
	if err != nil {
		return nil, err
	}
	received := claims{}
	rawIDToken, _ := tokens.Extra("id_token").(string)
	hasUserinfo := discovered.UserInfoEndpoint() != "" && !c.variant.skipUserinfo
	switch {
	case rawIDToken != "":
		received, err = c.verifyIDToken(ctx, discovered, rawIDToken, nonce)
		if err != nil {
			return nil, err
		}
	case nonce != "":
		return nil, errors.New("the provider sent no ID token")
	case !hasUserinfo:
		return nil, nil
	}
	if hasUserinfo && c.needsUserinfo(received) {
		if err := c.addUserinfo(ctx, discovered, tokens, received); err != nil {
			return nil, err
		}
	}
	profile, err := c.profileFromClaims(received)
	if err != nil {
		return nil, err
	}
	if err := c.variant.adjustProfile(ctx, tokens, received, profile); err != nil {
		return nil, err
	}
	if rawIDToken != "" {
		profile.IDToken = rawIDToken
		profile.GroupsReported = true
	}
	return profile, nil
}

func (c *client) verifyIDToken(ctx context.Context, discovered *discovery, rawIDToken, nonce string) (claims, error) {
	idToken, err := c.verifier(discovered).Verify(ctx, rawIDToken)
	if err != nil {
		return nil, fmt.Errorf("ID token: %w", err)
	}
	var received claims
	if err := idToken.Claims(&received); err != nil {
		return nil, fmt.Errorf("ID token: %w", err)
	}
	if nonce != "" && !token.Equal(idToken.Nonce, nonce) {
		return nil, errors.New("ID token: its nonce is not this login's")
	}
	authorizedParty := received.text("azp")
	if len(idToken.Audience) > 1 && authorizedParty != "" && authorizedParty != c.settings.ClientID {
		return nil, errors.New("ID token: it was issued to another client")
	}
	if err := c.checkIssuer(discovered, received); err != nil {
		return nil, err
	}
	return received, nil
}

func (c *client) needsUserinfo(received claims) bool {
	return c.variant.alwaysUserinfo ||
		received.get(c.emailClaim()) == nil ||
		received.get(c.emailVerifiedClaim()) == nil ||
		received.get(c.groupsClaim()) == nil
}

// addUserinfo adds the claims from the user info endpoint that the ID token lacks. Its groups replace the ID token's.
func (c *client) addUserinfo(ctx context.Context, discovered *discovery, tokens *oauth2.Token, received claims) error {
	response, err := discovered.UserInfo(ctx, oauth2.StaticTokenSource(tokens))
	if err != nil {
		return userinfoError(err, tokens)
	}
	var userinfo claims
	if err := response.Claims(&userinfo); err != nil {
		return userinfoError(err, tokens)
	}
	subject := received.text("sub")
	if subject != "" && subject != response.Subject {
		return errors.New("user info: it describes someone other than the ID token does")
	}

	// An email address and its "verified" claim must come from the same source.
	emailClaim := c.emailClaim()
	verifiedClaim := c.emailVerifiedClaim()
	email := received.text(emailClaim)
	switch {
	case email == "":
		received[emailClaim] = userinfo.get(emailClaim)
		received[verifiedClaim] = userinfo.get(verifiedClaim)
	case policy.Fold(email) != policy.Fold(userinfo.text(emailClaim)):
		// Setting the key, even to nil, stops the loop below from copying the other address's claim.
		received[verifiedClaim] = received.get(verifiedClaim)
	}
	if groups := userinfo.get(c.groupsClaim()); groups != nil {
		received[c.groupsClaim()] = groups
	}
	for name, value := range userinfo {
		if _, present := received[name]; !present {
			received[name] = value
		}
	}
	return nil
}

// userinfoError shortens an error and removes the access token, which the provider's response may repeat.
func userinfoError(err error, tokens *oauth2.Token) error {
	return fmt.Errorf("user info: %.300s", strings.ReplaceAll(err.Error(), tokens.AccessToken, "…"))
}
