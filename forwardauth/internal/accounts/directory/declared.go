package directory

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// TagPurpose is that of the tags by which a declared app's new secret is noticed.
const TagPurpose = "declared app"

// Reconcile notices the roles and apps that have left the config file since a
// server last started, and those that have come. Only a server calls it: the
// command line may have been given a config with less in it.
func (d *Directory) Reconcile(ctx context.Context) error {
	if err := d.endUnguardedMCP(ctx); err != nil {
		return err
	}
	// A replica that still had a role may have given it since it left.
	if gone, err := d.heldButGone(d.store.Read(ctx)); err != nil || len(gone) == 0 && d.matchesPast() {
		return err
	}
	return d.update(ctx, func(tx *store.Tx) error {
		return d.editPast(tx, func(past *registry.Past) error {
			if err := d.partWithRoles(tx, past); err != nil {
				return err
			}
			if err := d.partWithApps(tx, past); err != nil {
				return err
			}
			if err := d.partWithMCP(tx, past); err != nil {
				return err
			}
			if err := d.limitOffline(tx, past); err != nil {
				return err
			}
			return d.welcome(tx, past)
		})
	})
}

func (d *Directory) matchesPast() bool {
	snapshot := d.env.Snapshot()
	past := snapshot.Past
	return past.Recorded && maps.EqualFunc(past.Roles, d.env.Settings.Roles, slices.Equal) && len(past.Apps) == len(d.env.Settings.Apps) &&
		slices.Equal(past.MCP, snapshot.DeclaredMCP()) &&
		maps.Equal(past.Offline, d.declaredOffline()) &&
		!slices.ContainsFunc(d.env.Settings.Apps, func(app config.App) bool { return past.Apps[app.Name].Secret != d.secretTag(app) })
}

func (d *Directory) secretTag(app config.App) string {
	return d.tags.MAC(TagPurpose, app.Secret)[:12]
}

func (d *Directory) editPast(tx *store.Tx, edit func(*registry.Past) error) error {
	past, err := registry.ReadPast(tx.Reader)
	if err == nil {
		err = edit(&past)
	}
	if err != nil {
		return err
	}
	return past.Save(tx)
}

func (d *Directory) heldButGone(r *store.Reader) ([]string, error) {
	held, err := r.Memberships().HeldRoles()
	return slices.DeleteFunc(held, func(role string) bool {
		_, exists := d.env.Snapshot().Roles[role]
		return exists
	}), err
}

func (d *Directory) partWithRoles(tx *store.Tx, past *registry.Past) error {
	gone, err := d.heldButGone(tx.Reader)
	for _, role := range gone {
		if err == nil {
			err = d.retireRole(tx, past, role)
		}
	}
	for role, had := range past.Roles {
		// It may also have left, and uncovered a stored role of its name.
		if has, exists := d.env.Snapshot().Roles[role]; exists {
			if uses := d.denyingLost(had, has); len(uses) > 0 {
				d.env.Log.Warn(fmt.Sprintf("the role %q has lost permissions, so these rules no longer stop its holders: %s", role, listUses(uses)))
			}
		}
		if permissions, declared := d.env.Settings.Roles[role]; declared {
			past.Roles[role] = permissions
		} else {
			delete(past.Roles, role)
		}
	}
	return err
}

// retireRole makes a role's holders its former holders. Nothing is lost, since
// the role may have left the file by mistake.
func (d *Directory) retireRole(tx *store.Tx, past *registry.Past, role string) error {
	holders, err := tx.Memberships().CountHolders(role, policy.Role)
	if err != nil || holders == 0 {
		return err
	}
	past.FormerRoles[role] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(past.FormerRoles[role], past.Roles[role]))))
	if err := tx.Memberships().RebindRole(role, policy.Role, store.FormerRole); err != nil {
		return err
	}
	return d.audit.Record(
		tx,
		audit.Background,
		"role.retire",
		role,
		fmt.Sprintf("it is no longer in the config file; former holders: %d", holders),
	)
}

// partWithApps also ends what was issued under an old secret: a new one may be
// a new app, put in the old one's place in a single edit.
func (d *Directory) partWithApps(tx *store.Tx, past *registry.Past) error {
	tags := map[string]string{}
	for _, app := range d.env.Settings.Apps {
		tags[app.Name] = d.secretTag(app)
	}
	for name, known := range past.Apps {
		if tags[name] == known.Secret {
			continue
		}
		past.Apps[name] = (registry.PastApp{Secret: tags[name], Life: token.Random()})
		if tags[name] == "" {
			delete(past.Apps, name)
		}
		if err := errors.Join(
			tx.Grants().DeleteIssuedTo(name),
			d.audit.Record(tx, audit.Background, "app.retire", name, "it has left the config file, or has a new secret"),
		); err != nil {
			return err
		}
	}
	return nil
}

// unrecorded lists the config file's roles and apps that the store does not know of.
func (d *Directory) unrecorded(past registry.Past) (names []registry.Name) {
	for role := range d.env.Settings.Roles {
		if _, known := past.Roles[role]; !known {
			names = append(names, RoleName(role))
		}
	}
	for _, app := range d.env.Settings.Apps {
		if _, known := past.Apps[app.Name]; !known {
			names = append(names, AppName(app.Name))
		}
	}
	return names
}

func (d *Directory) record(tx *store.Tx, past *registry.Past, name registry.Name) (err error) {
	if name.Kind == policy.Role {
		past.Roles[name.Value] = d.env.Settings.Roles[name.Value]
		return nil
	}
	i := slices.IndexFunc(d.env.Settings.Apps, func(app config.App) bool { return app.Name == name.Value })
	known := registry.PastApp{Secret: d.secretTag(d.env.Settings.Apps[i])}
	if past.Recorded {
		known.Life = token.Random()
		err = tx.Grants().DeleteIssuedTo(name.Value)
	}
	past.Apps[name.Value] = known
	return err
}

// leftovers lists the stored rules that admit by a name which is new in the config
// file. They were written for an earlier role or app of that name.
func (d *Directory) leftovers(name registry.Name) []registry.Use {
	if d.env.Snapshot().IsStored(name) {
		return nil
	}
	return d.admittingInStore(name)
}

// welcome records the roles and apps that are new in the config file.
func (d *Directory) welcome(tx *store.Tx, past *registry.Past) error {
	for _, name := range d.unrecorded(*past) {
		err := d.record(tx, past, name)
		if uses := d.leftovers(name); err == nil && past.Recorded && len(uses) > 0 {
			d.env.Log.Warn(
				fmt.Sprintf("the %s is new, so stored rules for an earlier one of that name are removed: %s", nounOf(name), listUses(uses)),
			)
			err = d.strike(tx, audit.Background, name)
		}
		if err != nil {
			return err
		}
	}
	past.Recorded = true
	return nil
}

// remind records the roles and apps that a restore made the store forget, before
// a change can name them. It takes nothing away: this may be a replica that
// still has what the config file has lost.
func (d *Directory) remind(tx *store.Tx) error {
	known := d.env.Snapshot().Past
	forgotten := slices.DeleteFunc(d.unrecorded(known), func(name registry.Name) bool { return len(d.leftovers(name)) > 0 })
	if !known.Recorded || len(forgotten) == 0 {
		return nil
	}
	return d.editPast(tx, func(past *registry.Past) (err error) {
		for i := 0; err == nil && i < len(forgotten); i++ {
			err = d.record(tx, past, forgotten[i])
		}
		return err
	})
}

// claim begins the life of a stored role or app. One of that name may have left
// the config file, and left something behind.
func (d *Directory) claim(tx *store.Tx, by audit.Actor, name registry.Name) (err error) {
	if name.Kind == policy.Role {
		err = d.editPast(tx, func(past *registry.Past) error { return d.retireRole(tx, past, name.Value) })
	} else {
		err = tx.Grants().DeleteIssuedTo(name.Value)
	}
	if err != nil {
		return err
	}
	return d.strike(tx, by, name)
}
