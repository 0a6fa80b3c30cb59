package directory

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/registry"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
)

// Reconcile notices the roles and apps that have left the config file since a
// server last started, and those that have come. Only a server calls it: the
// command line may have been given a config with less in it.
func (d *Directory) Reconcile(ctx context.Context) error {
	// A replica that still had a role may have given it since it left.
	if gone, err := d.heldButGone(d.Store.Read(ctx)); err != nil || len(gone) == 0 && d.matchesPast() {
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
			return d.welcome(tx, past)
		})
	})
}

func (d *Directory) matchesPast() bool {
	snapshot := d.Snapshot()
	past := snapshot.Past
	return past.Recorded && maps.EqualFunc(past.Roles, d.Settings.Roles, slices.Equal) && len(past.Apps) == len(d.Settings.Apps) &&
		!slices.ContainsFunc(d.Settings.Apps, func(app config.App) bool { return past.Apps[app.Name].Secret != d.secretTag(app) })
}

func (d *Directory) secretTag(app config.App) string {
	return d.Snapshot().Vault.MAC("declared app", app.Secret)[:12]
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
	held, err := r.HeldRoles()
	return slices.DeleteFunc(held, func(role string) bool {
		_, exists := d.Snapshot().Roles[role]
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
		if has, exists := d.Snapshot().Roles[role]; exists {
			if uses := d.denyingLost(had, has); len(uses) > 0 {
				d.Log.Warn(fmt.Sprintf("the role %q has lost permissions, so these rules no longer stop its holders: %s", role, listUses(uses)))
			}
		}
		if permissions, declared := d.Settings.Roles[role]; declared {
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
	holders, err := tx.CountHolders(role, policy.Role)
	if err != nil || holders == 0 {
		return err
	}
	past.FormerRoles[role] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(past.FormerRoles[role], past.Roles[role]))))
	if err := tx.RebindRole(role, policy.Role, store.FormerRole); err != nil {
		return err
	}
	return d.Audit(tx, core.Background, "role.retire", role, fmt.Sprintf("it is no longer in the config file; former holders: %d", holders))
}

// partWithApps also ends what was issued under an old secret: a new one may be
// a new app, put in the old one's place in a single edit.
func (d *Directory) partWithApps(tx *store.Tx, past *registry.Past) error {
	tags := map[string]string{}
	for _, app := range d.Settings.Apps {
		tags[app.Name] = d.secretTag(app)
	}
	for name, known := range past.Apps {
		if tags[name] == known.Secret {
			continue
		}
		if past.Apps[name] = (registry.PastApp{Secret: tags[name], Life: token.Random()}); tags[name] == "" {
			delete(past.Apps, name)
		}
		if err := errors.Join(tx.DeleteIssuedTo(name), d.Audit(tx, core.Background, "app.retire", name, "it has left the config file, or has a new secret")); err != nil {
			return err
		}
	}
	return nil
}

// welcome records the roles and apps that are new in the config file. Whatever
// stored rule names one already was written for an earlier one of that name.
func (d *Directory) welcome(tx *store.Tx, past *registry.Past) error {
	var born []registry.Name
	for role, permissions := range d.Settings.Roles {
		if _, known := past.Roles[role]; !known {
			past.Roles[role], born = permissions, append(born, RoleName(role))
		}
	}
	for _, app := range d.Settings.Apps {
		if _, known := past.Apps[app.Name]; known {
			continue
		}
		record := registry.PastApp{Secret: d.secretTag(app)}
		if past.Recorded {
			if err := tx.DeleteIssuedTo(app.Name); err != nil {
				return err
			}
			record.Life = token.Random()
		}
		past.Apps[app.Name], born = record, append(born, AppName(app.Name))
	}
	for _, name := range born {
		uses := d.admittingInStore(name)
		if !past.Recorded || len(uses) == 0 || d.Snapshot().IsStored(name) {
			continue
		}
		d.Log.Warn(fmt.Sprintf("the %s is new, so stored rules for an earlier one of that name are removed: %s", nounOf(name), listUses(uses)))
		if err := d.strike(tx, core.Background, name); err != nil {
			return err
		}
	}
	past.Recorded = true
	return nil
}

// claim begins the life of a stored role or app. One of that name may have left
// the config file, and left something behind.
func (d *Directory) claim(tx *store.Tx, by core.Actor, name registry.Name) (err error) {
	if name.Kind == policy.Role {
		err = d.editPast(tx, func(past *registry.Past) error { return d.retireRole(tx, past, name.Value) })
	} else {
		err = tx.DeleteIssuedTo(name.Value)
	}
	if err != nil {
		return err
	}
	return d.strike(tx, by, name)
}
