package policy

import (
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/permission"
)

// These aliases name types that the public package permission defines and documents.
type (
	Identity  = permission.Identity
	Rights    = permission.Rights
	Case      = permission.Case
	Result    = permission.Result
	Catalogue = permission.Catalogue
	Resource  = permission.Resource
)

// Roles maps each role to its permissions.
type Roles map[string][]string

// Granting lists the roles that hold a permission.
func (r Roles) Granting(permission string) []string {
	var names []string
	for name, permissions := range r {
		if slices.Contains(permissions, permission) {
			names = append(names, name)
		}
	}
	return names
}

// Rights groups role bindings by the team in which they apply. The key "" holds those that apply everywhere.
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
