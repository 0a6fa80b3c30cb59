package directory

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// RenameUser gives a user a new name, in the stored rules too. It ends their sessions,
// since cookies and apps' tokens carry the old name. The warnings say what could not follow.
func (d *Directory) RenameUser(ctx context.Context, by audit.Actor, ref Ref, name string) (warnings []string, err error) {
	if _, err := policy.ParseRule(userRule(name)); err != nil || policy.CheckUserName(name) != nil {
		return nil, invalid("User name", cmp.Or(policy.CheckUserName(name), err))
	}
	_, err = d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		tx.Needs(store.Whole) // others decide by whether a name is free
		before := *user
		if holder, err := tx.UserNamed(name); err != nil || holder.ID != user.ID || holder.Name == name {
			if err := absent(err, "user", name); err != nil {
				return err
			}
		}
		warnings = d.stayBehind(before.Name, name)
		if err := d.carryRules(tx, by, UserName(before.Name), UserName(name)); err != nil {
			return err
		}
		if err := d.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
		user.Name = name
		if err := tx.SaveUser(&before, user); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "user.rename", name, fmt.Sprintf("was %q", before.Name))
	})
	if err != nil {
		return nil, err
	}
	return warnings, nil
}

func userRule(name string) string { return policy.User + ":" + name }

// usesAlone lists the mentions of a name in lists that do not name the other too.
func (d *Directory) usesAlone(name, other registry.Name, keep func(registry.Use) bool) []registry.Use {
	beside := map[registry.Use]bool{}
	for _, use := range d.env.Snapshot().UsesOf(other) {
		use.Name, use.Rule = name, userRule(name.Value)
		beside[use] = true
	}
	return d.env.Snapshot().Uses(func(use registry.Use) bool { return use.Name == name && !beside[use] && keep(use) })
}

// carryRules rewrites the stored rules that name a user, or refuses if the user would gain by the new name.
func (d *Directory) carryRules(tx *store.Tx, by audit.Actor, from, to registry.Name) error {
	if from == to {
		return nil
	}
	if uses := d.usesAlone(from, to, func(use registry.Use) bool { return use.Declared && use.List == registry.Deny }); len(uses) > 0 {
		return refusal.Conflict("These rules would no longer stop them: %s. Add %s beside each, and reload the servers, first.", listUses(uses), userRule(to.Value))
	}
	if uses := d.usesAlone(to, from, func(use registry.Use) bool { return !use.Declared && use.List != registry.Deny }); len(uses) > 0 {
		return refusal.Conflict("They would inherit rules that were written for another %s: %s. Change those rules first.", to.Value, listUses(uses))
	}
	carried := map[registry.Name]bool{}
	for _, use := range d.env.Snapshot().UsesOf(from) {
		if use.Declared || carried[use.Owner] {
			continue
		}
		carried[use.Owner] = true
		if err := replaceRule(tx, use.Owner, use.Rule, userRule(to.Value)); err != nil {
			return err
		}
		if err := d.audit.Record(tx, by, use.Owner.Kind+".update", use.Owner.Value, fmt.Sprintf("the %s is now %q", nounOf(from), to.Value)); err != nil {
			return err
		}
	}
	return nil
}

// replaceRule puts one rule in another's place, in every list of a stored site or app.
func replaceRule(tx *store.Tx, owner registry.Name, from, to string) error {
	var body interface {
		Admitting() []*[]string
		Denying() []*[]string
	} = &config.Site{}
	if owner.Kind == store.AppDefinition {
		body = &registry.StoredApp{}
	}
	if err := registry.ReadDefinition(tx.Reader, owner.Kind, owner.Value, body); err != nil {
		return err
	}
	for _, list := range append(body.Admitting(), body.Denying()...) {
		if i := slices.Index(*list, from); i >= 0 && !slices.Contains(*list, to) {
			(*list)[i] = to
		}
		*list = slices.DeleteFunc(*list, func(rule string) bool { return rule == from })
	}
	return registry.SaveDefinition(tx, owner.Kind, owner.Value, body)
}

// stayBehind says what goes by a user's name and cannot follow it.
func (d *Directory) stayBehind(oldName, newName string) (warnings []string) {
	if from, to := UserName(oldName), UserName(newName); from != to {
		if uses := slices.DeleteFunc(d.env.Snapshot().UsesOf(from), func(use registry.Use) bool { return !use.Declared }); len(uses) > 0 {
			warnings = append(warnings, fmt.Sprintf("These rules no longer hold for them, and will for whoever is next named %s: %s. Change the file.", oldName, listUses(uses)))
		}
		if uses := d.usesAlone(to, from, func(registry.Use) bool { return true }); len(uses) > 0 {
			warnings = append(warnings, fmt.Sprintf("These rules go by name, so they now hold for them: %s.", listUses(uses)))
		}
		if d.env.Settings.ClientCertificates != nil {
			warnings = append(warnings, fmt.Sprintf("A client certificate for the name %s no longer stands for them, and any for %s now does.", oldName, newName))
		}
	}
	for _, app := range d.env.Snapshot().AllApps() {
		if app.Subject == "username" && len(warnings) < maxWarnings {
			warnings = append(warnings, fmt.Sprintf("The app %q knows people by name (subject: username): rename their account there, "+
				"or it falls to the next %s. Any that it has for an earlier %s is now theirs.", app.Name, oldName, newName))
		}
	}
	return append(warnings, "So far as a site knows people by Remote-User, they are now someone else there. A verifier's own rules go by name too.")
}
