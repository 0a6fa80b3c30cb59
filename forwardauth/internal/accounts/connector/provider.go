package connector

import (
	"context"
	"errors"
	"net/url"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

var errNoRedirectLogin = errors.New("this type of provider has no login page")

// Provider is one configured identity provider: its settings, and the connector that talks to it.
type Provider struct {
	*config.Provider
	// Admission is the compiled allow list, which says who may have an account from this provider.
	Admission *policy.List
	Connector Connector
}

// Origin names the authority that issues this provider's subjects.
func (p *Provider) Origin() string {
	return p.Connector.Origin()
}

// Traits returns the fixed properties of this type of provider.
func (p *Provider) Traits() Traits {
	return p.Connector.Traits()
}

// HasPublicGroups reports whether anyone can create a group with any name at the provider.
func (p *Provider) HasPublicGroups() bool {
	return p.Traits().PublicGroups
}

// ChecksPasswords reports whether the provider's people sign in with a password in Postern's own login form.
func (p *Provider) ChecksPasswords() bool {
	_, supported := p.Connector.(PasswordLogin)
	return supported
}

// RestrictToDomains removes the email address and the domain from a profile if they are outside the provider's "domains".
func (p *Provider) RestrictToDomains(profile *Profile) {
	if len(p.Domains) == 0 {
		return
	}
	emailDomain, _ := policy.EmailDomain(profile.Email)
	if !slices.Contains(p.Domains, emailDomain) {
		profile.Email = ""
		profile.Domain = ""
	}
	// Google reports the domain separately, so it can differ from that of the email address.
	if !slices.Contains(p.Domains, profile.Domain) {
		profile.Domain = ""
	}
}

// LoginURL calls [RedirectLogin.LoginURL]. It returns an error if the connector is not a [RedirectLogin].
func (p *Provider) LoginURL(ctx context.Context, flow Flow, hint string) (string, error) {
	login, supported := p.Connector.(RedirectLogin)
	if !supported {
		return "", errNoRedirectLogin
	}
	return login.LoginURL(ctx, flow, hint)
}

// Exchange calls [RedirectLogin.Exchange]. It returns an error if the connector is not a [RedirectLogin].
func (p *Provider) Exchange(ctx context.Context, callback url.Values, flow Flow) (*Profile, *Token, error) {
	login, supported := p.Connector.(RedirectLogin)
	if !supported {
		return nil, nil, errNoRedirectLogin
	}
	return login.Exchange(ctx, callback, flow)
}

// Refresh calls [Rechecker.Refresh]. It returns an error if the connector is not a [Rechecker].
func (p *Provider) Refresh(ctx context.Context, subject string, stored Token) (*Profile, Token, error) {
	rechecker, supported := p.Connector.(Rechecker)
	if !supported {
		return nil, stored, errors.New("this type of provider does not support re-checks")
	}
	return rechecker.Refresh(ctx, subject, stored)
}

// LogoutURL calls [SingleLogout.LogoutURL]. It returns an error if the connector does not support logout.
func (p *Provider) LogoutURL(ctx context.Context, idToken, state string) (string, error) {
	logout, supported := p.Connector.(SingleLogout)
	if !supported {
		return "", errors.New("this type of provider has no way to sign out")
	}
	return logout.LogoutURL(ctx, idToken, state)
}

// ReadLogout calls [SingleLogout.ReadLogout]. It returns an error if the connector does not support logout.
func (p *Provider) ReadLogout(ctx context.Context, logoutToken string) (*Logout, error) {
	logout, supported := p.Connector.(SingleLogout)
	if !supported {
		return nil, errors.New("this type of provider sends no logout tokens")
	}
	return logout.ReadLogout(ctx, logoutToken)
}

// Providers is a list of providers, in the order of the configuration.
type Providers []*Provider

// Named returns the provider with a name, or nil.
func (providers Providers) Named(name string) *Provider {
	for _, p := range providers {
		if p.Name == name {
			return p
		}
	}
	return nil
}

// WithRedirectLogin returns the providers whose connector is a [RedirectLogin].
func (providers Providers) WithRedirectLogin() Providers {
	return implementing[RedirectLogin](providers)
}

// WithPasswordLogin returns the providers whose connector is a [PasswordLogin].
func (providers Providers) WithPasswordLogin() Providers {
	return implementing[PasswordLogin](providers)
}

func implementing[Capability any](providers Providers) Providers {
	var matching Providers
	for _, p := range providers {
		if _, supported := p.Connector.(Capability); supported {
			matching = append(matching, p)
		}
	}
	return matching
}

// Close closes the connections that the connectors keep open.
func (providers Providers) Close() {
	for _, p := range providers {
		if closer, supported := p.Connector.(Closer); supported {
			closer.Close()
		}
	}
}
