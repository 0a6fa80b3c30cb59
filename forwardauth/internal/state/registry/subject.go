package registry

import (
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// provider returns the configured provider with a name, or nil.
func (s *Snapshot) provider(name string) *config.Provider {
	for i := range s.providers {
		if s.providers[i].Name == name {
			return &s.providers[i]
		}
	}
	return nil
}

// HasProvider reports whether the config file has a provider.
func (s *Snapshot) HasProvider(name string) bool {
	return s.provider(name) != nil
}

// Provisions reports whether a provider is configured, and may use SCIM.
func (s *Snapshot) Provisions(name string) bool {
	provider := s.provider(name)
	return provider != nil && provider.SCIMToken != ""
}

// Supports reports whether the config file still has the sign-in method that a session depends on. A server that starts
// without the method deletes such sessions. This check covers the sessions that another replica creates afterwards.
func (s *Snapshot) Supports(dependency store.Dependency) bool {
	if dependency.Password && !s.passwordsOn {
		return false
	}
	return dependency.Provider == "" || s.HasProvider(dependency.Provider)
}

// GroupPrefix returns the prefix under which a provider's groups are stored. A replica
// with an older config file writes that prefix too, so that the store has one name for each group.
func (s *Snapshot) GroupPrefix(provider *config.Provider) string {
	if recorded, found := s.ConfigRecord.SignIn.Providers[provider.Name]; found {
		return recorded.GroupPrefix
	}
	return provider.GroupPrefix
}

// GrantsAccess reports whether allow rules see a membership. Deny rules see it either way.
func (s *Snapshot) GrantsAccess(m store.Membership) bool {
	if m.Former || m.Kind == store.Denial || m.Kind == store.FormerRole {
		return false
	}
	switch m.Source {
	case store.FromAdmin, store.FromConfig:
		return true
	case store.FromLogin:
		return s.HasProvider(m.Provider) && s.configuredName(m) == m.Name
	case store.FromSCIM:
		// A membership from SCIM grants access only while the provider is still able to remove it.
		return s.Provisions(m.Provider) && s.configuredName(m) == m.Name
	default:
		return false
	}
}

// configuredName derives a membership's name from this replica's config file.
func (s *Snapshot) configuredName(m store.Membership) string {
	provider := s.provider(m.Provider)
	if provider == nil || m.ProviderGroup == "" {
		return m.Name
	}
	return provider.GroupPrefix + m.ProviderGroup
}

// Subject returns a user as the rules see them. A role grants access only while it exists and, if it is bound within a
// team, while the user is in that team. A membership that no longer grants access is still matched by deny rules.
func (s *Snapshot) Subject(user *store.User) policy.Subject {
	who := policy.Subject{
		Name:   policy.Fold(user.Name),
		Domain: user.Domain,
		Groups: user.NamesWhere(policy.Group, s.GrantsAccess),
		Orgs:   user.NamesWhere(policy.Org, s.GrantsAccess),
		Roles:  []string{},
	}
	if user.AdminDomain != "" && user.AdminDomain != user.Domain {
		who.Former = append(who.Former, policy.Domain+":"+user.AdminDomain)
	}
	for _, m := range user.Memberships {
		switch {
		case m.Kind == store.FormerRole:
			who.Former = s.appendFormerRole(who.Former, m.Name, s.ConfigRecord.FormerRoles)
		case !s.GrantsAccess(m):
			who.Former = append(who.Former, m.Rule())
			if name := s.configuredName(m); name != m.Name {
				who.Former = append(who.Former, m.Kind+":"+name)
			}
		}
	}
	for _, binding := range user.NamesWhere(policy.Role, s.GrantsAccess) {
		role, within, _ := strings.Cut(binding, "@")
		_, exists := s.Roles[role]
		switch {
		case exists && who.BelongsTo(within):
			who.Roles = append(who.Roles, binding)
		case exists:
			who.Former = s.appendFormerRole(who.Former, binding, s.Roles)
		default:
			granted := policy.Roles{role: slices.Concat(s.ConfigRecord.Roles[role], s.ConfigRecord.FormerRoles[role])}
			who.Former = s.appendFormerRole(who.Former, binding, granted)
		}
	}
	return who
}

// appendFormerRole adds a role binding to the list that only deny rules see, with those of its permissions that a rule denies.
func (s *Snapshot) appendFormerRole(former []string, binding string, granted policy.Roles) []string {
	role, within, _ := strings.Cut(binding, "@")
	for _, permission := range granted[role] {
		if s.deniedPermissions[permission] {
			former = append(former, policy.Rule{Kind: policy.Permission, Value: permission, Within: within}.String())
		}
	}
	return append(former, policy.Role+":"+binding)
}

// DenyRulesMatching lists the distinct deny rules, of any site or app, that match a subject's identity.
func (s *Snapshot) DenyRulesMatching(who *policy.Subject) []string {
	var matching []string
	for _, o := range s.owners {
		for _, list := range o.lists() {
			if list.kind == Deny {
				matching = append(matching, list.rules.MatchingDenyRules(who, s.Roles)...)
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(matching)))
}
