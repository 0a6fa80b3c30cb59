package oauth

import (
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

const offlineAccess = "offline_access"

// supportsScope reports whether the discovery document lists a scope. It is false until the document has been read.
func (c *client) supportsScope(scope string) bool {
	discovered := c.discovery.Load()
	return discovered != nil && slices.Contains(discovered.Scopes, scope)
}

// isKeycloak recognises Keycloak by the path that its token endpoint has in every version.
func (c *client) isKeycloak() bool {
	discovered := c.discovery.Load()
	return discovered != nil && strings.HasSuffix(discovered.Endpoint().TokenURL, "/protocol/openid-connect/token")
}

// optionalScopes returns the useful scopes that the provider lists and the configuration does not mention. The provider
// may still refuse a listed scope to this client. The least important scope comes first, so it is omitted first.
func (c *client) optionalScopes() []string {
	var useful []string
	// A request for offline access makes Keycloak end its own session, which breaks single sign-on.
	if c.settings.Recheck != config.Off && !c.isKeycloak() {
		useful = append(useful, offlineAccess)
	}
	useful = append(useful, "groups")

	var scopes []string
	for _, scope := range useful {
		configured := slices.Contains(c.settings.Scopes, scope) || slices.Contains(c.settings.Scopes, "-"+scope)
		if c.supportsScope(scope) && !configured {
			scopes = append(scopes, scope)
		}
	}
	return scopes
}

// CanOmitMoreScopes implements [connector.LoginRetrier].
func (c *client) CanOmitMoreScopes(flow connector.Flow) bool {
	combinations := 1 << len(c.optionalScopes())
	return flow.OmitScopes+1 < combinations
}

// scopesFor returns the scopes that a flow requests. A configured scope is added, or dropped if it starts with "-".
func (c *client) scopesFor(flow connector.Flow) []string {
	scopes := slices.Clone(c.variant.scopes)
	for i, scope := range c.optionalScopes() {
		if flow.OmitScopes&(1<<i) == 0 {
			scopes = append(scopes, scope)
		}
	}
	for _, scope := range c.settings.Scopes {
		name, drop := strings.CutPrefix(scope, "-")
		scopes = slices.DeleteFunc(scopes, func(other string) bool { return other == name })
		if !drop {
			scopes = append(scopes, name)
		}
	}
	return scopes
}

// isSessionBound reports whether the provider supports offline access, but this login did not request it or did not get
// it. The refresh token then expires with the person's session at the provider.
func (c *client) isSessionBound(flow connector.Flow, tokens *oauth2.Token) bool {
	granted := c.scopesFor(flow)
	reported, _ := tokens.Extra("scope").(string)
	if reported != "" && !c.variant.hidesOfflineAccess {
		granted = strings.Fields(reported)
	}
	return c.supportsScope(offlineAccess) && !slices.Contains(granted, offlineAccess)
}
