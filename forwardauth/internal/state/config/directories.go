package config

import "slices"

// HasDirectory reports whether any provider is of type ldap.
func (s *Settings) HasDirectory() bool {
	return slices.ContainsFunc(s.Providers, func(p Provider) bool { return p.Type == LDAP })
}

// TakesPasswords reports whether the login form is of any use.
func (s *Settings) TakesPasswords() bool { return s.PasswordsOn() || s.HasDirectory() }

// DirectoryNamed returns the provider with a name if it is of type ldap, or else nil.
func (s *Settings) DirectoryNamed(name string) *Provider {
	for i := range s.Providers {
		if p := &s.Providers[i]; p.Name == name && p.Type == LDAP {
			return p
		}
	}
	return nil
}

// vetDirectory vets the block "ldap", and the keys that it stands in for.
func vetProviderLDAP(a at, p *Provider) {
	if p.Type != LDAP {
		if p.LDAP != nil {
			a.key("ldap").fail("has no effect on type %s: remove it, or use type ldap", p.Type)
		}
		return
	}
	vetDirectory(a.key("ldap"), p.LDAP)
	if p.Claims != (Claims{}) {
		a.key("claims").fail(`has no effect on type ldap: use "ldap.attributes"`)
	}
	if p.TrustEmail {
		a.key("trust_email").fail(`has no effect on type ldap, whose addresses count as verified: remove it, and narrow them with "domains"`)
	}
}
