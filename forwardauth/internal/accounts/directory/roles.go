package directory

import (
	"cmp"
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// RoleIsFixed reports that a role is built in or comes from the config file.
func (d *Directory) RoleIsFixed(name string) bool {
	_, inFile := d.env.Settings.Roles[name]
	return inFile || name == config.AdminRole
}

// Permissions returns a role's.
func (d *Directory) Permissions(role string) ([]string, error) {
	permissions, exists := d.env.Snapshot().Roles[role]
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
func (d *Directory) SaveRole(ctx context.Context, by audit.Actor, mode Mode, ref Ref, permissions []string) error {
	name := ref.Name
	if err := cmp.Or(
		d.ownRole(name),
		invalid("Name", policy.CheckName(name)),
		vetted(d.env.Snapshot().CheckRole(name, permissions)),
	); err != nil {
		return err
	}
	return d.update(ctx, func(tx *store.Tx) error {
		return define(d, tx, by, mode, store.RoleDefinition, ref, func(role *registry.StoredRole) (any, error) {
			if permissions != nil {
				role.Permissions = slices.Compact(slices.Sorted(slices.Values(permissions)))
			}
			return role, d.keepDeniedPermissions(name, role.Permissions)
		})
	})
}

// DeleteRole removes a role from everyone, unless a rule rests on it.
func (d *Directory) DeleteRole(ctx context.Context, by audit.Actor, ref Ref) error {
	if err := d.ownRole(ref.Name); err != nil {
		return err
	}
	return d.undefine(ctx, by, store.RoleDefinition, ref)
}

// GiveRole has a user hold a role everywhere. With no until, a holder keeps the end that they have.
func (d *Directory) GiveRole(ctx context.Context, by audit.Actor, ref Ref, userName, until string) error {
	return d.editHolder(ctx, by, ref, userName, d.giving(policy.Role, ref.Name, until))
}

// TakeRole undoes GiveRole.
func (d *Directory) TakeRole(ctx context.Context, by audit.Actor, ref Ref, userName string) error {
	return d.editHolder(ctx, by, ref, userName, func(user *store.User) error {
		user.RemoveMemberships(func(m store.Membership) bool { return m.Rule() == policy.Role+":"+ref.Name })
		return nil
	})
}

func (d *Directory) editHolder(ctx context.Context, by audit.Actor, role Ref, userName string, edit Edit) error {
	_, err := d.withUser(ctx, Named(userName), func(tx *store.Tx, user *store.User) error {
		if err := role.check("role", d.definitionVersion(store.RoleDefinition, role.Name)); err != nil {
			return err
		}
		return d.EditUser(tx, by, user, edit)
	})
	return err
}
