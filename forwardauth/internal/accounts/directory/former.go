package directory

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// FormerRole is a role that left the config file while people held it.
type FormerRole struct {
	Name    string
	Holders int
	// Exists says that there is a role of that name again.
	Exists bool
	// Denied lists the deny rules that still stop its former holders.
	Denied string
	// Lifted lists those of them that today's role of that name does not meet.
	Lifted string
}

// FormerRoles lists those that still have former holders, by name.
func (d *Directory) FormerRoles(ctx context.Context) (roles []FormerRole, err error) {
	r := d.store.Browse(ctx)
	snapshot := d.env.Snapshot()
	for _, name := range slices.Sorted(maps.Keys(snapshot.Past.FormerRoles)) {
		role := FormerRole{Name: name, Denied: listUses(d.denyingFormer(name)), Lifted: listUses(d.liftedByReturn(name))}
		if role.Holders, err = r.Memberships().CountHolders(name, store.FormerRole); err != nil {
			return nil, err
		}
		_, role.Exists = snapshot.Roles[name]
		if role.Holders > 0 {
			roles = append(roles, role)
		}
	}
	return roles, nil
}

func (d *Directory) denyingFormer(role string) []registry.Use {
	byName := slices.DeleteFunc(d.env.Snapshot().UsesOf(RoleName(role)), func(use registry.Use) bool { return use.List != registry.Deny })
	return append(byName, d.denying(d.env.Snapshot().Past.FormerRoles[role])...)
}

// liftedByReturn lists the deny rules for permissions that a role left with, and has no more.
func (d *Directory) liftedByReturn(role string) []registry.Use {
	snapshot := d.env.Snapshot()
	return d.denyingLost(snapshot.Past.FormerRoles[role], snapshot.Roles[role])
}

// vocabulary vets the next form of a site or an app. A role or an app that has
// left stays known to one that names it, or no change, not even a new secret, could
// be saved without dropping that rule.
func (d *Directory) vocabulary(owner registry.Name) config.Vocabulary {
	snapshot := d.env.Snapshot()
	vocabulary := snapshot.Vocabulary
	vocabulary.Roles, vocabulary.Apps = maps.Clone(snapshot.Roles), maps.Clone(vocabulary.Apps)
	for _, use := range snapshot.Uses(func(use registry.Use) bool { return use.Owner == owner }) {
		switch use.Kind {
		case policy.Role:
			vocabulary.Roles[use.Value] = snapshot.Roles[use.Value]
		case store.AppDefinition:
			vocabulary.Apps[use.Value] = true
		}
	}
	return vocabulary
}

// SettleFormerRole gives a role back to its former holders, or else forgets them.
func (d *Directory) SettleFormerRole(ctx context.Context, by audit.Actor, name string, giveBack bool) (warnings []string, err error) {
	err = d.update(ctx, func(tx *store.Tx) error {
		holders, err := tx.Memberships().CountHolders(name, store.FormerRole)
		_, exists := d.env.Snapshot().Roles[name]
		action := "role.forget"
		lifted := d.denyingFormer(name)
		switch {
		case err != nil:
		case holders == 0:
			err = refusal.NotFound("The role %.64q has no former holders.", name)
		case giveBack && !exists:
			err = refusal.Conflict("There is no role %q to give back. Declare or create it first.", name)
		case giveBack:
			action = "role.give-back"
			lifted = d.liftedByReturn(name)
			err = tx.Memberships().RebindRole(name, store.FormerRole, policy.Role)
		default:
			err = tx.Memberships().UnbindRole(name, store.FormerRole)
		}
		if err == nil {
			err = d.audit.Record(tx, by, action, name, fmt.Sprintf("former holders: %d", holders))
		}
		if err != nil {
			return err
		}
		if len(lifted) > 0 {
			warnings = []string{"These rules no longer stop them: " + listUses(lifted) + "."}
		}
		return d.editPast(tx, func(past *registry.Past) error {
			delete(past.FormerRoles, name)
			return nil
		})
	})
	return warnings, err
}
