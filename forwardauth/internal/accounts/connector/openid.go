package connector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

const (
	// clockSkew is how far a provider's clock may be behind ours.
	clockSkew = time.Minute
	// discoveryLifetime is how long before endpoints are looked up again.
	discoveryLifetime = time.Hour
)

// discovery is a provider's document and its keys.
type discovery struct {
	*oidc.Provider `json:"-"`
	Issuer         string   `json:"issuer"`
	Scopes         []string `json:"scopes_supported"`
	EndSession     string   `json:"end_session_endpoint"`
	fetchedAt      time.Time
}

// discover remembers only success, so a provider that was down works once it is up.
func (p *Provider) discover(ctx context.Context) (*discovery, error) {
	known := p.discovery.Load()
	if known != nil && time.Since(known.fetchedAt) < discoveryLifetime {
		return known, nil
	}
	if p.perTenant {
		ctx = oidc.InsecureIssuerURLContext(ctx, p.Issuer)
	}
	provider, err := oidc.NewProvider(ctx, p.Issuer)
	found := &discovery{Provider: provider, fetchedAt: time.Now()}
	if err == nil {
		err = provider.Claims(found)
	}
	if err == nil {
		_, err = weburl.Parse(provider.Endpoint().AuthURL)
	}
	switch {
	case err == nil:
		p.discovery.Store(found)
		return found, nil
	case known != nil:
		return known, nil
	}
	return nil, fmt.Errorf("discovery: %.500s", err.Error())
}

func (p *Provider) openID() dialect {
	return dialect{
		scopes: []string{"openid", "email", "profile"}, again: promptLogin, profile: p.openIDProfile,
		issuerOf: func(discovered string, _ claims) (string, error) { return discovered, nil },
		adjust: func(_ context.Context, _ *oauth2.Token, c claims, profile *Profile) error {
			if !profile.SaysGroups && c.get("_claim_names."+p.groupsClaim()) != nil {
				return errors.New("the provider left the groups out and pointed elsewhere (_claim_names); for Microsoft Entra, use type entra")
			}
			return nil
		},
	}
}

func (p *Provider) verifier(found *discovery) *oidc.IDTokenVerifier {
	return found.Verifier(&oidc.Config{
		ClientID: p.ClientID, SkipIssuerCheck: true, // see checkIssuer
		Now: func() time.Time { return p.env.Now().Add(-clockSkew) },
	})
}

func (p *Provider) checkIssuer(found *discovery, c claims) error {
	want, err := p.issuerOf(found.Issuer, c)
	if err == nil && c.text("iss") != want {
		return fmt.Errorf("the token's issuer is %.200q, not %q", c.text("iss"), want)
	}
	return err
}

// openIDProfile reads the ID token and the user info. The nonce is empty in a
// re-check, whose answer may lack an ID token.
func (p *Provider) openIDProfile(ctx context.Context, tokens *oauth2.Token, nonce string) (*Profile, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return nil, err
	}
	all := claims{}
	raw, _ := tokens.Extra("id_token").(string)
	hasUserinfo := found.UserInfoEndpoint() != "" && !p.skipsUserinfo
	switch {
	case raw != "":
		all, err = p.readIDToken(ctx, found, raw, nonce)
	case nonce != "":
		err = errors.New("the provider sent no ID token")
	case !hasUserinfo:
		return nil, nil
	}
	// GitLab's ID token lacks inherited groups, whatever else it holds.
	incomplete := all.get(p.emailClaim()) == nil || all.get(p.verifiedClaim()) == nil || all.get(p.groupsClaim()) == nil || p.needsUserinfo
	if err == nil && hasUserinfo && incomplete {
		err = p.addUserinfo(ctx, found, tokens, all)
	}
	if err != nil {
		return nil, err
	}
	profile, err := p.readClaims(all)
	if err == nil {
		err = p.adjust(ctx, tokens, all, profile)
	}
	if err != nil {
		return nil, err
	}
	profile.IDToken = raw
	profile.SaysGroups = profile.SaysGroups || raw != ""
	return profile, nil
}

func (p *Provider) readIDToken(ctx context.Context, found *discovery, raw, nonce string) (all claims, err error) {
	idToken, err := p.verifier(found).Verify(ctx, raw)
	if err == nil {
		err = idToken.Claims(&all)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("ID token: %w", err)
	case nonce != "" && !token.Equal(idToken.Nonce, nonce):
		return nil, errors.New("ID token: its nonce is not this login's")
	case len(idToken.Audience) > 1 && cmp.Or(all.text("azp"), p.ClientID) != p.ClientID:
		return nil, errors.New("ID token: it was issued to another client")
	}
	return all, p.checkIssuer(found, all)
}

// addUserinfo adds the claims that the ID token lacks.
func (p *Provider) addUserinfo(ctx context.Context, found *discovery, tokens *oauth2.Token, all claims) error {
	var extra claims
	info, err := found.UserInfo(ctx, oauth2.StaticTokenSource(tokens))
	if err == nil {
		err = info.Claims(&extra)
	}
	if err != nil {
		return fmt.Errorf("user info: %.300s", strings.ReplaceAll(err.Error(), tokens.AccessToken, "…"))
	}
	if subject := all.text("sub"); subject != "" && subject != info.Subject {
		return errors.New("user info: it describes someone other than the ID token does")
	}
	// One address must not borrow another's verification.
	email := all.text(p.emailClaim())
	switch {
	case email == "":
		all[p.emailClaim()], all[p.verifiedClaim()] = extra.get(p.emailClaim()), extra.get(p.verifiedClaim())
	case policy.Fold(email) != policy.Fold(extra.text(p.emailClaim())):
		all[p.verifiedClaim()] = all.get(p.verifiedClaim())
	}
	if groups := extra.get(p.groupsClaim()); groups != nil {
		all[p.groupsClaim()] = groups
	}
	for name, value := range extra {
		if _, has := all[name]; !has {
			all[name] = value
		}
	}
	return nil
}
