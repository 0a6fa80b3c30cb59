package directory

import (
	"context"
	"fmt"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// replicationDelay is how long a change to the rules may take to reach every replica.
const replicationDelay = time.Second

// Rename gives a user a new name, in the stored rules too. It ends their sessions, because
// cookies and apps' tokens carry the old name. The warnings say what goes by name and could not follow.
func (s *Users) Rename(ctx context.Context, request Request, ref Ref, newName string) (UserResult, error) {
	if err := policy.CheckUserName(newName); err != nil {
		return UserResult{}, errInvalidField("User name", err)
	}
	if _, err := policy.ParseRule(userRule(newName)); err != nil {
		return UserResult{}, errInvalidField("User name", err)
	}
	result, renamed, err := s.tryRename(ctx, request, ref, newName)
	if err != nil {
		return UserResult{}, err
	}
	if renamed {
		return result, nil
	}

	select {
	case <-ctx.Done():
		return UserResult{}, ctx.Err()
	case <-time.After(replicationDelay):
	}
	result, renamed, err = s.tryRename(ctx, request, ref, newName)
	if err != nil {
		return UserResult{}, err
	}
	if !renamed {
		return UserResult{}, refusal.Conflict("A rule that denies them was written meanwhile. Try again.")
	}
	return result, nil
}

// tryRename renames a user, unless a stored deny rule knows only the old name. A replica can read the
// new name before it has the rules that came with it, so such a rule must get the new name first.
// In that case tryRename only extends the rule, and reports that the user is not yet renamed.
func (s *Users) tryRename(ctx context.Context, request Request, ref Ref, newName string) (result UserResult, renamed bool, err error) {
	by := request.Actor
	var warnings []string
	change := func(tx *store.Tx, user *store.User) error {
		tx.RequireScope(store.GlobalScope) // other transactions decide by whether a name is free
		if err := s.checkRename(tx, by, user, newName); err != nil {
			return err
		}
		rules := s.env.Snapshot()
		from := UserName(user.Name)
		to := UserName(newName)
		unaware := usesWithout(rules, from, to, isDeny)
		renamed = len(unaware) == 0 || request.DryRun
		if !renamed {
			detail := fmt.Sprintf("what denies the %s denies %q too, ahead of a rename", describeName(from), to.Value)
			return s.rules.editOwners(tx, by, unaware, detail, func(body ruleLists) {
				addBeside(body.Denying(), userRule(from.Value), userRule(to.Value))
			})
		}
		warnings = s.renameWarnings(user.Name, newName)
		return s.rename(tx, by, user, newName)
	}
	result, err = s.runOnUser(ctx, request, userOperation{user: ref, change: change})
	result.Warnings = warnings
	return result, renamed, err
}

// checkRename refuses a name that is taken, and a rename by which anyone would gain access.
func (s *Users) checkRename(tx *store.Tx, by audit.Actor, user *store.User, newName string) error {
	// Client certificates and some apps go by name, so a new name can be a way into an account.
	if by.Credential.SessionID != "" {
		if err := s.permit(tx, by, privilege.TransferControl); err != nil {
			return err
		}
	}
	if err := checkNotOutlasted(tx.Reader, by, adminUntil(user)); err != nil {
		return err
	}
	holder, err := tx.Users().ByName(newName)
	changesOnlyCase := err == nil && holder.ID == user.ID && holder.Name != newName
	if changesOnlyCase {
		return nil
	}
	if err := refuseExisting(err, "user", newName); err != nil {
		return err
	}

	rules := s.env.Snapshot()
	from := UserName(user.Name)
	to := UserName(newName)
	lifted := usesWithout(rules, from, to, func(use registry.Reference) bool { return use.Declared && isDeny(use) })
	if len(lifted) > 0 {
		const message = "These rules would no longer stop them: %s. Add %s beside each, and reload the servers, first."
		return refusal.Conflict(message, listUses(lifted), userRule(to.Value))
	}
	inherited := usesWithout(rules, to, from, func(use registry.Reference) bool { return !use.Declared && !isDeny(use) })
	if len(inherited) > 0 {
		const message = "They would inherit rules that were written for another %s: %s. Change those rules first."
		return refusal.Conflict(message, to.Value, listUses(inherited))
	}
	return nil
}

func (s *Users) rename(tx *store.Tx, by audit.Actor, user *store.User, newName string) error {
	before := *user
	if err := s.renameInRules(tx, by, UserName(before.Name), UserName(newName)); err != nil {
		return err
	}
	if err := s.sessions.EndAll(tx, user.ID); err != nil {
		return err
	}
	user.Name = newName
	if err := tx.Users().Save(&before, user); err != nil {
		return err
	}
	return s.audit.Record(tx, by, "user.rename", newName, fmt.Sprintf("was %q", before.Name))
}

// renameInRules rewrites the stored rules that name a user.
func (s *Users) renameInRules(tx *store.Tx, by audit.Actor, from, to registry.Name) error {
	if from == to {
		return nil
	}
	oldRule := userRule(from.Value)
	newRule := userRule(to.Value)
	detail := fmt.Sprintf("the %s is now %q", describeName(from), to.Value)
	return s.rules.editOwners(tx, by, s.env.Snapshot().ReferencesTo(from), detail, func(body ruleLists) {
		lists := append(body.Admitting(), body.Denying()...)
		addBeside(lists, oldRule, newRule)
		removeFrom(lists, oldRule)
		if app, isApp := body.(*registry.StoredApp); isApp {
			app.ReplaceKeyedRule(oldRule, newRule)
		}
	})
}

func userRule(name string) string {
	return policy.User + ":" + name
}

// usesWithout lists the mentions of a user's name that match, in lists that do not name the other user too.
func usesWithout(rules *registry.Snapshot, name, other registry.Name, matches func(registry.Reference) bool) []registry.Reference {
	besideOther := map[registry.Reference]bool{}
	for _, use := range rules.ReferencesTo(other) {
		use.Name = name
		use.Rule = userRule(name.Value)
		besideOther[use] = true
	}
	return rules.References(func(use registry.Reference) bool { return use.Name == name && !besideOther[use] && matches(use) })
}

// renameWarnings says what goes by a user's name and cannot follow a rename.
func (s *Users) renameWarnings(oldName, newName string) []string {
	var warnings []string
	warn := func(format string, args ...any) {
		warnings = append(warnings, fmt.Sprintf(format, args...))
	}
	rules := s.env.Snapshot()
	from := UserName(oldName)
	to := UserName(newName)
	if from != to {
		declared := rules.References(func(use registry.Reference) bool { return use.Name == from && use.Declared })
		if len(declared) > 0 {
			warn("These rules no longer hold for them, and will for whoever is next named %s: %s. Change the file.", oldName, listUses(declared))
		}
		gained := usesWithout(rules, to, from, anyUse)
		if len(gained) > 0 {
			warn("These rules go by name, so they now hold for them: %s.", listUses(gained))
		}
		if s.env.Settings.ClientCertificates != nil {
			warn("A client certificate for the name %s no longer stands for them, and any for %s now does.", oldName, newName)
		}
	}
	for _, app := range appsKeyedByName(rules, maxWarnings-len(warnings)) {
		warn("The app %q knows people by name (subject: username): rename their account there, "+
			"or it falls to the next %s. Any that it has for an earlier %s is now theirs.", app, oldName, newName)
	}
	warn("A site that identifies people by Remote-User will see a new person. Also update any rules in a verifier's own config.")
	return warnings
}
