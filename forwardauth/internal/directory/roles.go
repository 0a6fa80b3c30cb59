package directory

import (
	"cmp"
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/registry"
	"github.com/postern/postern/forwardauth/internal/store"
)

// RoleIsFixed reports that a role is built in or comes from the config file.
func (d *Directory) RoleIsFixed(name string) bool {
	_, inFile := d.Settings.Roles[name]
	return inFile || name == config.AdminRole
}

// Permissions returns a role's.
func (d *Directory) Permissions(role string) ([]string, error) {
	permissions, exists := d.Snapshot().Roles[role]
	if !exists {
		return nil, found(store.ErrNotFound, "role", role)
	}
	return permissions, nil
}

func (d *Directory) ownRole(name string) error {
	switch {
	case name == config.AdminRole:
		return refusal.Conflict("The role %q is built in.", name)
	case d.RoleIsFixed(name):
		return declared("role", name)
	}
	return nil
}

// SaveRole creates a role, or replaces its permissions unless they are nil.
func (d *Directory) SaveRole(ctx context.Context, by core.Actor, mode Mode, ref Ref, permissions []string) error {
	name := ref.Name
	if err := cmp.Or(d.ownRole(name), invalid("Name", policy.CheckName(name)), vetted(d.Snapshot().CheckRole(name, permissions))); err != nil {
		return err
	}
	return d.update(ctx, func(tx *store.Tx) error {
		return define(d, tx, by, mode, store.RoleDefinition, ref, func(role *registry.StoredRole) (any, error) {
			if permissions != nil {
				role.Permissions = slices.Compact(slices.Sorted(slices.Values(permissions)))
			}
			return role, nil
		})
	})
}

// DeleteRole removes a role from everyone. It refuses one that a rule names: a
// deny rule would quietly stop holding.
func (d *Directory) DeleteRole(ctx context.Context, by core.Actor, ref Ref) error {
	name := ref.Name
	if err := d.ownRole(name); err != nil {
		return err
	}
	if d.Snapshot().NamesRole(name) {
		return refusal.Conflict("A rule of a site or an app names the role %q. Remove the rule first.", name)
	}
	return d.undefine(ctx, by, store.RoleDefinition, ref, (*store.Tx).UnbindRole)
}
