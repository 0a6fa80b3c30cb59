package directory

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A name has a lifetime. Whatever removes a user, a team, a role or an app calls
// release, so that nobody gains by the removal, and nothing that takes the name
// later inherits. What leaves the config file is in declared.go, and a new name in rename.go.

// maxUsesNamed keeps a message readable.
const maxUsesNamed = 5

func listUses(uses []registry.Use) string {
	var texts []string
	for _, use := range uses[:min(len(uses), maxUsesNamed)] {
		texts = append(texts, use.String())
	}
	if more := len(uses) - len(texts); more > 0 {
		texts = append(texts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(texts, "; ")
}

func nounOf(name registry.Name) string { return fmt.Sprintf("%s %q", TeamNoun(name.Kind), name.Value) }

// UserName is how rules name a user.
func UserName(name string) registry.Name {
	return registry.Name{Kind: policy.User, Value: policy.Fold(name)}
}

// RoleName is how rules name a role.
func RoleName(name string) registry.Name { return registry.Name{Kind: policy.Role, Value: name} }

// AppName is how sites name an app.
func AppName(name string) registry.Name { return registry.Name{Kind: store.AppDefinition, Value: name} }

// SiteName is a site as an owner of rules.
func SiteName(host string) registry.Name {
	pattern, _, _ := policy.ParseHostPattern(host)
	return registry.Name{Kind: store.SiteDefinition, Value: pattern}
}

// denying lists the deny rules that name any of the permissions.
func (d *Directory) denying(permissions []string) []registry.Use {
	return d.env.Snapshot().Uses(func(use registry.Use) bool {
		return use.List == registry.Deny && use.Kind == policy.Permission && slices.Contains(permissions, use.Value)
	})
}

// denyingLost is denying for the permissions that a role had and does not keep.
func (d *Directory) denyingLost(had, kept []string) []registry.Use {
	return d.denying(slices.DeleteFunc(slices.Clone(had), func(permission string) bool { return slices.Contains(kept, permission) }))
}

// restingOn lists the rules that stand in the way of removing something.
func (d *Directory) restingOn(name registry.Name) []registry.Use {
	uses := d.env.Snapshot().UsesOf(name)
	switch name.Kind {
	case policy.Role: // a rule cannot name a role that does not exist
		return append(uses, d.denying(d.env.Snapshot().Roles[name.Value])...)
	case policy.Group, policy.Org:
		return slices.DeleteFunc(uses, func(use registry.Use) bool { return use.List != registry.Deny })
	}
	// A rule that denies a user stays: a provider may bring the same person back.
	return nil
}

// admittingInStore lists the stored rules that let somebody in by a name.
func (d *Directory) admittingInStore(name registry.Name) []registry.Use {
	return slices.DeleteFunc(d.env.Snapshot().UsesOf(name), func(use registry.Use) bool { return use.Declared || use.List == registry.Deny })
}

// release ends a name's life, or refuses.
func (d *Directory) release(tx *store.Tx, by audit.Actor, name registry.Name) error {
	if uses := d.restingOn(name); len(uses) > 0 {
		return refusal.Conflict("A rule names the %s, or rests on it: %s. Change the rule first.", nounOf(name), listUses(uses))
	}
	if name.Kind == store.AppDefinition {
		if err := tx.Grants().DeleteIssuedTo(name.Value); err != nil {
			return err
		}
	}
	return d.strike(tx, by, name)
}

// strike takes a name out of the stored lists that let people in.
func (d *Directory) strike(tx *store.Tx, by audit.Actor, name registry.Name) error {
	for _, use := range d.admittingInStore(name) {
		var site config.Site
		var app registry.StoredApp
		var body interface{ Admitting() []*[]string } = &site
		if use.Owner.Kind == store.AppDefinition {
			body = &app
		}
		if err := tx.Definitions().Read(use.Owner.Kind, use.Owner.Value, body); err != nil {
			return err
		}
		lists := body.Admitting()
		if use.List == registry.Apps {
			lists = []*[]string{&site.Apps}
		}
		for _, list := range lists { // one that becomes empty stays, and admits nobody
			*list = slices.DeleteFunc(*list, func(rule string) bool { return rule == use.Rule })
		}
		app.ReplaceKeyedRule(use.Rule, "")
		if err := tx.Definitions().Save(use.Owner.Kind, use.Owner.Value, body); err != nil {
			return err
		}
		if err := d.audit.Record(
			tx,
			by,
			use.Owner.Kind+".update",
			use.Owner.Value,
			fmt.Sprintf("the %s has ended, and with it: %s", nounOf(name), use),
		); err != nil {
			return err
		}
	}
	return nil
}

// keepDeniedPermissions refuses to take from a role what a deny rule names and no other role grants.
func (d *Directory) keepDeniedPermissions(role string, kept []string) error {
	roles := d.env.Snapshot().Roles
	lost := slices.DeleteFunc(slices.Clone(roles[role]), func(permission string) bool {
		return slices.Contains(kept, permission) || len(roles.Granting(permission)) > 1
	})
	if uses := d.denying(lost); len(uses) > 0 {
		return refusal.Conflict("Only the role %q grants what a rule denies: %s. Change the rule first.", role, listUses(uses))
	}
	return nil
}
