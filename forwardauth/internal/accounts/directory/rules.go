package directory

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Rules refer to users, groups, roles and apps by name. Whatever removes one of those calls
// releaseName, so that nobody gains access by the removal, and the next holder of the name inherits nothing.

// maxUsesListed keeps a message readable.
const maxUsesListed = 5

// UserName is how rules name a user.
func UserName(name string) registry.Name {
	return registry.Name{Kind: policy.User, Value: policy.Fold(name)}
}

// RoleName is how rules name a role.
func RoleName(name string) registry.Name {
	return registry.Name{Kind: policy.Role, Value: name}
}

// AppName is how sites name an app.
func AppName(name string) registry.Name {
	return registry.Name{Kind: store.AppDefinition, Value: name}
}

// SiteName names a site as an owner of rules.
func SiteName(host string) registry.Name {
	pattern, _, _ := policy.ParseHostPattern(host) // a host that cannot be parsed names no site
	return registry.Name{Kind: store.SiteDefinition, Value: pattern}
}

// describeName returns text such as `group "staff"`.
func describeName(name registry.Name) string {
	return fmt.Sprintf("%s %q", TeamNoun(name.Kind), name.Value)
}

func listUses(uses []registry.Reference) string {
	var texts []string
	for _, use := range uses[:min(len(uses), maxUsesListed)] {
		texts = append(texts, use.String())
	}
	if len(uses) > maxUsesListed {
		texts = append(texts, fmt.Sprintf("and %d more", len(uses)-maxUsesListed))
	}
	return strings.Join(texts, "; ")
}

func anyUse(registry.Reference) bool {
	return true
}

func isDeny(use registry.Reference) bool {
	return use.List == registry.Deny
}

// denyRulesNaming lists the deny rules that mention a name.
func denyRulesNaming(rules *registry.Snapshot, name registry.Name) []registry.Reference {
	return rules.References(func(use registry.Reference) bool { return use.Name == name && isDeny(use) })
}

// denyRulesForPermissions lists the deny rules that name any of the permissions.
func denyRulesForPermissions(rules *registry.Snapshot, permissions []string) []registry.Reference {
	return rules.References(func(use registry.Reference) bool {
		return isDeny(use) && use.Kind == policy.Permission && slices.Contains(permissions, use.Value)
	})
}

// denyRulesForLostPermissions lists the deny rules that name a permission which a role had and does not keep.
func denyRulesForLostPermissions(rules *registry.Snapshot, had, kept []string) []registry.Reference {
	lost := slices.DeleteFunc(slices.Clone(had), func(permission string) bool { return slices.Contains(kept, permission) })
	return denyRulesForPermissions(rules, lost)
}

// rulesBlockingRemoval lists the rules that must change before a name can be removed.
func rulesBlockingRemoval(rules *registry.Snapshot, name registry.Name) []registry.Reference {
	switch name.Kind {
	case policy.Role:
		// No rule may name a role that does not exist.
		return append(rules.ReferencesTo(name), denyRulesForPermissions(rules, rules.Roles[name.Value])...)
	case policy.Group, policy.Org:
		return denyRulesNaming(rules, name)
	default:
		// A rule that denies a user stays after the removal, since a provider may bring the same person back.
		return nil
	}
}

// storedRulesAdmitting lists the stored rules that let somebody in by a name.
func storedRulesAdmitting(rules *registry.Snapshot, name registry.Name) []registry.Reference {
	return rules.References(func(use registry.Reference) bool { return use.Name == name && !use.Declared && !isDeny(use) })
}

// appsKeyedByName lists some of the apps that know people by their user name.
func appsKeyedByName(rules *registry.Snapshot, limit int) []string {
	var names []string
	for _, app := range rules.AllApps() {
		if app.Subject == "username" && len(names) < limit {
			names = append(names, app.Name)
		}
	}
	return names
}

// ruleEditor changes the rules of stored sites and apps when something that they name ends or is renamed.
type ruleEditor struct {
	env   *core.Env
	audit *audit.Log
}

// releaseName ends what refers to a name, or refuses if a rule must change first.
func (e ruleEditor) releaseName(tx *store.Tx, by audit.Actor, name registry.Name) error {
	blocking := rulesBlockingRemoval(e.env.Snapshot(), name)
	if len(blocking) > 0 {
		return refusal.Conflict("A rule names the %s, or rests on it: %s. Change the rule first.", describeName(name), listUses(blocking))
	}
	if name.Kind == store.AppDefinition {
		if err := tx.Grants().DeleteIssuedTo(name.Value); err != nil {
			return err
		}
	}
	return e.removeAllowRules(tx, by, name)
}

// removeAllowRules takes a name out of the stored lists that let people in. A list that becomes empty stays, and admits nobody.
func (e ruleEditor) removeAllowRules(tx *store.Tx, by audit.Actor, name registry.Name) error {
	for _, use := range storedRulesAdmitting(e.env.Snapshot(), name) {
		detail := fmt.Sprintf("the %s has ended, and with it: %s", describeName(name), use)
		err := e.editOwner(tx, by, use.Owner, detail, func(body ruleLists) {
			if site, isSite := body.(*config.Site); isSite && use.List == registry.Apps {
				removeFrom([]*[]string{&site.Apps}, use.Rule)
				return
			}
			removeFrom(body.Admitting(), use.Rule)
			if app, isApp := body.(*registry.StoredApp); isApp {
				app.ReplaceKeyedRule(use.Rule, "")
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ruleLists is a stored site or app.
type ruleLists interface {
	Admitting() []*[]string
	Denying() []*[]string
}

// editOwners edits, once each, the stored sites and apps that hold some uses of a name.
func (e ruleEditor) editOwners(tx *store.Tx, by audit.Actor, uses []registry.Reference, detail string, edit func(ruleLists)) error {
	edited := map[registry.Name]bool{}
	for _, use := range uses {
		if use.Declared || edited[use.Owner] {
			continue
		}
		edited[use.Owner] = true
		if err := e.editOwner(tx, by, use.Owner, detail, edit); err != nil {
			return err
		}
	}
	return nil
}

func (e ruleEditor) editOwner(tx *store.Tx, by audit.Actor, owner registry.Name, detail string, edit func(ruleLists)) error {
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
	return e.audit.Record(tx, by, owner.Kind+".update", owner.Value, detail)
}

// addBeside adds a rule to each list that has another rule, and lacks the new one.
func addBeside(lists []*[]string, present, added string) {
	for _, list := range lists {
		i := slices.Index(*list, present)
		if i >= 0 && !slices.Contains(*list, added) {
			*list = slices.Insert(*list, i+1, added)
		}
	}
}

func removeFrom(lists []*[]string, removed string) {
	for _, list := range lists {
		*list = slices.DeleteFunc(*list, func(rule string) bool { return rule == removed })
	}
}
