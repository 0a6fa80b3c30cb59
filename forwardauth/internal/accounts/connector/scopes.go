package connector

import (
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

const offlineAccess = "offline_access"

// lists reports whether the discovery document, once read, names a scope.
func (p *Provider) lists(scope string) bool {
	found := p.discovery.Load()
	return found != nil && slices.Contains(found.Scopes, scope)
}

// isKeycloak knows it by the path that its endpoints have in every version.
func (p *Provider) isKeycloak() bool {
	found := p.discovery.Load()
	return found != nil && strings.HasSuffix(found.Endpoint().TokenURL, "/protocol/openid-connect/token")
}

// guessedScopes are of use and listed, and the config says nothing of them.
// Listed need not mean open to this client. The one that is missed least comes first.
func (p *Provider) guessedScopes() []string {
	return slices.DeleteFunc([]string{offlineAccess, "groups"}, func(scope string) bool {
		// Asked for offline access, Keycloak ends its own session, and single sign-on with it.
		return scope == offlineAccess && (p.Recheck == config.Off || p.isKeycloak()) ||
			!p.lists(scope) || slices.Contains(p.Scopes, scope) || slices.Contains(p.Scopes, "-"+scope)
	})
}

// CanOmitMore reports whether a choice of guessed scopes is left to try after that of [Flow.Omit].
func (p *Provider) CanOmitMore(omit int) bool { return omit+1 < 1<<len(p.guessedScopes()) }

func (p *Provider) scopesFor(flow Flow) []string {
	scopes := slices.Clone(p.scopes)
	for i, scope := range p.guessedScopes() {
		if flow.Omit&(1<<i) == 0 {
			scopes = append(scopes, scope)
		}
	}
	for _, scope := range p.Scopes {
		name, drop := strings.CutPrefix(scope, "-")
		scopes = slices.DeleteFunc(scopes, func(other string) bool { return other == name })
		if !drop {
			scopes = append(scopes, name)
		}
	}
	return scopes
}

// sessionBound reports that the provider knows offline access, and this login did not ask for it or get it.
func (p *Provider) sessionBound(flow Flow, tokens *oauth2.Token) bool {
	granted := p.scopesFor(flow)
	// Entra leaves it out of the scopes that it says it granted.
	if text, _ := tokens.Extra("scope").(string); text != "" && !p.hidesOfflineAccess {
		granted = strings.Fields(text)
	}
	return p.lists(offlineAccess) && !slices.Contains(granted, offlineAccess)
}
