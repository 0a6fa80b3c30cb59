package policy

import (
	"slices"
	"strings"
)

// Identity is a caller as applications see it, and as GET /api/me returns it.
type Identity struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Email       string   `json:"email"`
	DisplayName string   `json:"display_name"`
	Groups      []string `json:"groups"`
	Orgs        []string `json:"orgs"`
	// Roles and Permissions hold everywhere.
	Roles       []string `json:"roles"`
	Permissions []string `json:"permissions"`
	// Within holds what is bound in one team only, by "group:NAME" or "org:NAME".
	Within map[string]Rights `json:"within"`
}

// Rights is roles and the permissions that they hold.
type Rights struct {
	Roles       []string `json:"roles"`
	Permissions []string `json:"permissions"`
}

// Rights sorts held roles by where they hold; "" is everywhere.
func (r Roles) Rights(held []string) map[string]Rights {
	byTeam := map[string]Rights{"": {Roles: []string{}, Permissions: []string{}}}
	for _, binding := range held {
		role, within, _ := strings.Cut(binding, "@")
		rights := byTeam[within]
		permissions := append(append([]string{}, rights.Permissions...), r[role]...)
		slices.Sort(permissions)
		byTeam[within] = Rights{Roles: append(rights.Roles, role), Permissions: slices.Compact(permissions)}
	}
	return byTeam
}

// Case is one way to be allowed, or a point at which to stop.
type Case struct {
	// Permissions of which any one suffices. None means any signed-in caller,
	// or any member if a group or an organisation is named.
	Permissions []string `json:"permissions,omitempty"`
	// Group and Org name where the action happens, so that roles bound there count.
	Group string `json:"group,omitempty"`
	Org   string `json:"org,omitempty"`
	// Deny refuses whoever gets this far.
	Deny bool `json:"deny,omitempty"`
	// Skip passes over the case, whatever else it says.
	Skip bool `json:"skip,omitempty"`
}

// Result says how a list of cases came out.
type Result struct {
	Allowed bool `json:"allowed"`
	// Case is the index of the case that decided, or -1 if none did.
	Case int `json:"case"`
	// Permission is the one that matched, if the case named any.
	Permission string `json:"permission"`
}

// Evaluate tries the cases in order: the first that denies, or that the caller
// meets, decides. If none does, or the Identity is nil, the answer is no.
func (id *Identity) Evaluate(cases ...Case) Result {
	for i, c := range cases {
		switch {
		case c.Skip:
		case c.Deny:
			return Result{Case: i}
		case id != nil && id.Name != "":
			if permission, ok := id.meets(c); ok {
				return Result{Allowed: true, Case: i, Permission: permission}
			}
		}
	}
	return Result{Case: -1}
}

func (id *Identity) meets(c Case) (permission string, ok bool) {
	if len(c.Permissions) == 0 {
		return "", (c.Group == "" || slices.Contains(id.Groups, c.Group)) && (c.Org == "" || slices.Contains(id.Orgs, c.Org))
	}
	for _, wanted := range c.Permissions {
		if slices.Contains(id.Permissions, wanted) ||
			slices.Contains(id.Within[Group+":"+c.Group].Permissions, wanted) ||
			slices.Contains(id.Within[Org+":"+c.Org].Permissions, wanted) {
			return wanted, true
		}
	}
	return "", false
}
