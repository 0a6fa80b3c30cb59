package directory

import (
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// UserView is a user as the API and the command line show one.
type UserView struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Email       string   `json:"email"`
	DisplayName string   `json:"display_name"`
	Groups      []string `json:"groups"`
	Orgs        []string `json:"orgs"`
	Roles       []string `json:"roles"`
	// FromProviders lists those of Groups and Orgs that a provider gave, as "group:NAME" or "org:NAME".
	FromProviders []string `json:"from_providers"`
	// Until holds the ends of those that have one, by "group:NAME", "org:NAME" or "role:NAME".
	Until       map[string]string `json:"until,omitempty"`
	HasPassword bool              `json:"has_password"`
	Disabled    bool              `json:"disabled"`
	// Withdrawn says that the user's provider no longer vouches for them, or has switched them off.
	Withdrawn   bool      `json:"withdrawn"`
	Service     bool      `json:"service"`
	CreatedAt   time.Time `json:"created_at"`
	LastLoginAt time.Time `json:"last_login_at,omitzero"`

	// State is "active" or "blocked". StateReason says why an account is blocked: "disabled", "deactivated", "deleted-by-provider",
	// "refused-by-provider", "not-allowed-by-provider", "not-confirmed-by-provider" or "provider-removed".
	State       string `json:"state"`
	StateReason string `json:"state_reason"`
	// SignInMethods lists "password", "provider", "passkey" for an account that has neither of those,
	// and "claim" while a provider's login may take the account by its email.
	SignInMethods []string `json:"sign_in_methods"`
	// EmailSource says who asserted Email: "admin", "user" or "provider". EmailProvider names the provider.
	EmailSource   string `json:"email_source"`
	EmailProvider string `json:"email_provider"`
	// Domain is what domain: rules see. Deny rules also see FormerDomain, which an admin asserted before a provider changed the address.
	Domain       string `json:"domain"`
	FormerDomain string `json:"former_domain,omitempty"`
	// Denials lists, as rules, what only deny rules see of an earlier account, or of a provider that was removed.
	Denials []string `json:"denials"`
}

// ViewUser leaves out the password's hash.
func ViewUser(user *store.User) UserView {
	isHeld := func(m store.Membership) bool { return !isDenial(m) }
	view := UserView{
		ID:            user.ID,
		Name:          user.Name,
		Email:         user.Email,
		DisplayName:   user.DisplayName,
		Groups:        user.NamesWhere(policy.Group, isHeld),
		Orgs:          user.NamesWhere(policy.Org, isHeld),
		Roles:         user.Names(policy.Role),
		FromProviders: rulesOf(user, isFromProvider),
		HasPassword:   user.SignIn.Password,
		Disabled:      user.Disabled,
		Withdrawn:     user.ProviderBlock != store.NotBlocked || user.SCIMBlock != store.NotBlocked,
		Service:       user.Service,
		CreatedAt:     user.CreatedAt.UTC().Truncate(time.Second),
		LastLoginAt:   user.LastLoginAt.UTC().Truncate(time.Second),
		State:         "active",
		StateReason:   string(user.Blocked()),
		SignInMethods: user.SignIn.Names(),
		EmailSource:   string(user.EmailSource),
		EmailProvider: user.EmailProvider,
		Domain:        user.Domain,
		Denials:       rulesOf(user, isDenial),
	}
	if !user.Active() {
		view.State = "blocked"
	}
	if user.AdminDomain != user.Domain {
		view.FormerDomain = user.AdminDomain
	}
	for _, m := range user.Memberships {
		if m.EndsAt.IsZero() || !CanEnd(m) {
			continue
		}
		if view.Until == nil {
			view.Until = map[string]string{}
		}
		view.Until[m.Rule()] = formatEnd(m.EndsAt)
	}
	return view
}

// rulesOf lists the memberships that match as rules, sorted.
func rulesOf(user *store.User, matches func(store.Membership) bool) []string {
	rules := []string{}
	for _, m := range user.Memberships {
		if matches(m) {
			rules = append(rules, m.Rule())
		}
	}
	slices.Sort(rules)
	return slices.Compact(rules)
}

// TokenView is an API token as the API and the command line show one.
type TokenView struct {
	ID        string    `json:"id"`
	User      string    `json:"user"`
	Name      string    `json:"name"`
	Hosts     []string  `json:"hosts"`
	CreatedAt time.Time `json:"created_at"`
	UsedAt    time.Time `json:"last_used_at,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// ViewToken leaves out the secret's hash.
func ViewToken(record *store.APIToken, userName string) TokenView {
	return TokenView{
		ID:        record.ID,
		User:      userName,
		Name:      record.Name,
		Hosts:     append([]string{}, record.Hosts...),
		CreatedAt: record.CreatedAt.UTC(),
		UsedAt:    record.UsedAt,
		ExpiresAt: record.ExpiresAt.UTC(),
	}
}

// RolesWithin lists the roles that a user has bound in one team.
func RolesWithin(user *store.User, kind, name string) []string {
	roles := []string{}
	for _, binding := range user.Names(policy.Role) {
		if role, within, _ := strings.Cut(binding, "@"); within == kind+":"+name {
			roles = append(roles, role)
		}
	}
	return roles
}
