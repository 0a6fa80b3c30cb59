// Package permission is Postern's permission evaluator. A permission is a string of the form
// resource:subresource/relation/verb, and a user holds it through a role.
//
// Start with [Identity.Evaluate], which decides as POST /api/check and the served JavaScript do. The package needs only
// the standard library, so a program without an engine can decode an [Identity] from GET /api/me and evaluate it.
// Package forwardauth has an alias for each type.
package permission

import "slices"

// Identity is a caller as applications see it, and as GET /api/me returns it.
type Identity struct {
	// ID identifies the user, and does not change when the user is renamed.
	ID string `json:"id"`
	// Name is the user name.
	Name string `json:"name"`
	// Email is the user's email address, if there is one.
	Email string `json:"email"`
	// DisplayName is the name to show to people.
	DisplayName string `json:"display_name"`
	// Groups lists the groups that the caller belongs to.
	Groups []string `json:"groups"`
	// Orgs lists the organisations that the caller belongs to.
	Orgs []string `json:"orgs"`
	// Roles lists the roles that apply everywhere.
	Roles []string `json:"roles"`
	// Permissions lists the permissions that Roles grant.
	Permissions []string `json:"permissions"`
	// Within holds the rights that apply in only one team. Its keys are "group:NAME" and "org:NAME".
	Within map[string]Rights `json:"within"`
}

// Rights is what a caller holds within one group or organisation.
type Rights struct {
	// Roles lists the roles that are bound to the team.
	Roles []string `json:"roles"`
	// Permissions lists the permissions that Roles grant.
	Permissions []string `json:"permissions"`
}

// Case is one step of an evaluation: a way to be allowed, or a point at which to deny.
type Case struct {
	// Permissions lists permissions of which any one is enough. An empty list allows any signed-in caller, or any
	// member if Group or Org is set.
	Permissions []string `json:"permissions,omitempty"`
	// Group names the group in which the action happens, so that roles bound to it count.
	Group string `json:"group,omitempty"`
	// Org names the organisation in which the action happens, so that roles bound to it count.
	Org string `json:"org,omitempty"`
	// Deny refuses every caller whom no earlier case allowed.
	Deny bool `json:"deny,omitempty"`
	// Skip ignores the case, whatever its other fields say.
	Skip bool `json:"skip,omitempty"`
}

// Result is the outcome of [Identity.Evaluate].
type Result struct {
	// Allowed reports whether the caller may act.
	Allowed bool `json:"allowed"`
	// Case is the index of the case that decided, or -1 if none did.
	Case int `json:"case"`
	// Permission is the permission that matched, if the case named any.
	Permission string `json:"permission"`
}

// Evaluate tries the cases in order. The first case that denies, or that the caller satisfies, decides.
// If no case decides, or the Identity is nil, the caller is not allowed.
func (id *Identity) Evaluate(cases ...Case) Result {
	signedIn := id != nil && id.Name != ""
	for i, c := range cases {
		switch {
		case c.Skip:
			continue
		case c.Deny:
			return Result{Case: i}
		case signedIn:
			if permission, ok := id.satisfies(c); ok {
				return Result{Allowed: true, Case: i, Permission: permission}
			}
		}
	}
	return Result{Case: -1}
}

func (id *Identity) satisfies(c Case) (permission string, ok bool) {
	if len(c.Permissions) == 0 {
		inGroup := c.Group == "" || slices.Contains(id.Groups, c.Group)
		inOrg := c.Org == "" || slices.Contains(id.Orgs, c.Org)
		return "", inGroup && inOrg
	}
	for _, wanted := range c.Permissions {
		if slices.Contains(id.Permissions, wanted) ||
			slices.Contains(id.Within["group:"+c.Group].Permissions, wanted) ||
			slices.Contains(id.Within["org:"+c.Org].Permissions, wanted) {
			return wanted, true
		}
	}
	return "", false
}
