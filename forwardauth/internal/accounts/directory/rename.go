package directory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// rulesSpread is how long a change to the rules may take to reach every replica.
const rulesSpread = time.Second

// errDeniedAhead ends an update that only had stored deny rules name the new name too.
var errDeniedAhead = refusal.Conflict("A rule that denies them was written meanwhile. Try again.")

// RenameUser gives a user a new name, in the stored rules too. It ends their sessions,
// since cookies and apps' tokens carry the old name. The warnings say what could not follow.
func (d *Directory) RenameUser(ctx context.Context, by audit.Actor, ref Ref, name string) (warnings []string, err error) {
	if _, err := policy.ParseRule(userRule(name)); err != nil || policy.CheckUserName(name) != nil {
		return nil, invalid("User name", cmp.Or(policy.CheckUserName(name), err))
	}
	// A replica can read the new name before it has the rules that came with it. So
	// whatever denies the user must know that name everywhere first.
	if warnings, err = d.rename(ctx, by, ref, name); !errors.Is(err, errDeniedAhead) {
		return warnings, err
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(rulesSpread):
		return d.rename(ctx, by, ref, name)
	}
}

func (d *Directory) rename(ctx context.Context, by audit.Actor, ref Ref, name string) (warnings []string, err error) {
	_, err = d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		tx.Needs(store.Whole) // others decide by whether a name is free
		// A client certificate goes by name, so a new name can be a way into the account.
		if err := checkNotOutlasted(tx.Reader, by, adminUntil(user)); err != nil {
			return err
		}
		before := *user
		if holder, err := tx.Users().ByName(name); err != nil || holder.ID != user.ID || holder.Name == name {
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
		if err := tx.Users().Save(&before, user); err != nil {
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
		use.Name = name
		use.Rule = userRule(name.Value)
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
		return refusal.Conflict(
			"These rules would no longer stop them: %s. Add %s beside each, and reload the servers, first.",
			listUses(uses),
			userRule(to.Value),
		)
	}
	if uses := d.usesAlone(to, from, func(use registry.Use) bool { return !use.Declared && use.List != registry.Deny }); len(uses) > 0 {
		return refusal.Conflict(
			"They would inherit rules that were written for another %s: %s. Change those rules first.",
			to.Value,
			listUses(uses),
		)
	}
	oldRule := userRule(from.Value)
	newRule := userRule(to.Value)
	if uses := d.usesAlone(from, to, func(use registry.Use) bool { return use.List == registry.Deny }); len(uses) > 0 {
		err := d.editOwners(
			tx,
			by,
			uses,
			fmt.Sprintf("what denies the %s denies %q too, ahead of a rename", nounOf(from), to.Value),
			func(body ruleLists) {
				addBeside(body.Denying(), oldRule, newRule)
			},
		)
		return cmp.Or[error](err, store.Kept{Err: errDeniedAhead})
	}
	return d.editOwners(tx, by, d.env.Snapshot().UsesOf(from), fmt.Sprintf("the %s is now %q", nounOf(from), to.Value), func(body ruleLists) {
		addBeside(body.Admitting(), oldRule, newRule)
		for _, list := range append(body.Admitting(), body.Denying()...) {
			*list = slices.DeleteFunc(*list, func(rule string) bool { return rule == oldRule })
		}
		if app, is := body.(*registry.StoredApp); is {
			app.ReplaceKeyedRule(oldRule, newRule)
		}
	})
}

// ruleLists is a stored site or app.
type ruleLists interface {
	Admitting() []*[]string
	Denying() []*[]string
}

// addBeside adds a rule to each list that has another, and lacks it.
func addBeside(lists []*[]string, present, added string) {
	for _, list := range lists {
		if i := slices.Index(*list, present); i >= 0 && !slices.Contains(*list, added) {
			*list = slices.Insert(*list, i+1, added)
		}
	}
}

// editOwners edits, once each, the stored sites and apps in which the uses lie.
func (d *Directory) editOwners(tx *store.Tx, by audit.Actor, uses []registry.Use, detail string, edit func(ruleLists)) error {
	edited := map[registry.Name]bool{}
	for _, use := range uses {
		owner := use.Owner
		if use.Declared || edited[owner] {
			continue
		}
		edited[owner] = true
		var body ruleLists = &config.Site{}
		if owner.Kind == store.AppDefinition {
			body = &registry.StoredApp{}
		}
		if err := tx.Definitions().Read(owner.Kind, owner.Value, body); err != nil {
			return err
		}
		edit(body)
		if err := tx.Definitions().Save(owner.Kind, owner.Value, body); err != nil {
			return err
		}
		if err := d.audit.Record(tx, by, owner.Kind+".update", owner.Value, detail); err != nil {
			return err
		}
	}
	return nil
}

// stayBehind says what goes by a user's name and cannot follow it.
func (d *Directory) stayBehind(oldName, newName string) (warnings []string) {
	from := UserName(oldName)
	to := UserName(newName)
	if from != to {
		if uses := slices.DeleteFunc(d.env.Snapshot().UsesOf(from), func(use registry.Use) bool { return !use.Declared }); len(uses) > 0 {
			warnings = append(
				warnings,
				fmt.Sprintf(
					"These rules no longer hold for them, and will for whoever is next named %s: %s. Change the file.",
					oldName,
					listUses(uses),
				),
			)
		}
		if uses := d.usesAlone(to, from, func(registry.Use) bool { return true }); len(uses) > 0 {
			warnings = append(warnings, fmt.Sprintf("These rules go by name, so they now hold for them: %s.", listUses(uses)))
		}
		if d.env.Settings.ClientCertificates != nil {
			warnings = append(
				warnings,
				fmt.Sprintf("A client certificate for the name %s no longer stands for them, and any for %s now does.", oldName, newName),
			)
		}
	}
	for _, app := range d.env.Snapshot().AllApps() {
		if app.Subject == "username" && len(warnings) < maxWarnings {
			warnings = append(warnings, fmt.Sprintf("The app %q knows people by name (subject: username): rename their account there, "+
				"or it falls to the next %s. Any that it has for an earlier %s is now theirs.", app.Name, oldName, newName))
		}
	}
	return append(
		warnings,
		"So far as a site knows people by Remote-User, they are now someone else there. A verifier's own rules go by name too.",
	)
}
