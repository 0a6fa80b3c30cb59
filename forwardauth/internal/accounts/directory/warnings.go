package directory

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	// maxWarnings bounds one list of warnings.
	maxWarnings = 50
	// maxSuggestionCandidates bounds the names that are read at a time, to suggest one for a misspelt name.
	maxSuggestionCandidates = 500
)

// Warnings finds, and describes in sentences, what is valid but probably not what an admin meant.
type Warnings struct {
	*backend
}

// All reports every rule that matches nobody, every stored setting that has no effect, and every role with former holders.
func (s *Warnings) All(ctx context.Context) ([]string, error) {
	now := s.inspect(s.store.ReadForSearch(ctx))
	hasUsers, err := now.reader.Users().Exist()
	if err != nil {
		return nil, err
	}
	// Before there are users, no rule matches anybody, and that is no mistake.
	if !hasUsers {
		return nil, nil
	}
	warnings, err := now.unmatchedRules(now.rules.References(anyUse))
	if err != nil {
		return nil, err
	}
	warnings = append(warnings, now.storedIdleKeys()...)
	former, err := now.formerRoles()
	if err != nil {
		return nil, err
	}
	const message = "The role %q left the config file, and has former holders (%d). It gives them nothing, " +
		"and deny rules still stop them. Give it back or forget them at %s/admin/roles."
	for _, role := range former {
		warnings = append(warnings, fmt.Sprintf(message, role.Name, role.Holders, s.env.Settings.URL))
	}
	return warnings, nil
}

// Of returns the warnings about one user, site or app.
func (s *Warnings) Of(ctx context.Context, name registry.Name) ([]string, error) {
	if name.Kind == policy.User {
		return s.inspect(s.store.Read(ctx)).warningsOfUserNamed(name.Value)
	}
	return s.inspect(s.store.ReadForSearch(ctx)).ownerWarnings(name)
}

// Inherited says what a user, a team or a role that was just made gets by its name alone.
func (s *Warnings) Inherited(ctx context.Context, name registry.Name) ([]string, error) {
	return s.inspect(s.store.ReadForSearch(ctx)).inherited(name)
}

// IfRemoved says what else would change if something were removed.
func (s *Warnings) IfRemoved(name registry.Name) []string {
	return removalWarnings(s.env.Snapshot(), name)
}

// IfRoleGrantsOnly says which deny rules would no longer stop a role's holders if it had only these permissions.
func (s *Warnings) IfRoleGrantsOnly(role string, kept []string) []string {
	return lostPermissionWarnings(s.env.Snapshot(), role, kept)
}

func removalWarnings(rules *registry.Snapshot, name registry.Name) []string {
	blocking := rulesBlockingRemoval(rules, name)
	if len(blocking) > 0 {
		return []string{"It cannot be removed while these rules rest on it: " + listUses(blocking) + "."}
	}
	var warnings []string
	admitting := storedRulesAdmitting(rules, name)
	if len(admitting) > 0 {
		warnings = append(warnings, "These rules go with it: "+listUses(admitting)+".")
	}
	if name.Kind != store.SiteDefinition {
		return warnings
	}
	_, parent, _ := strings.Cut(strings.TrimPrefix(name.Value, "*."), ".")
	if wildcard := rules.FindHost("*." + parent); wildcard != nil {
		const message = "Without this site, %s falls under the rules of %s, which may let in more people."
		warnings = append(warnings, fmt.Sprintf(message, name.Value, wildcard.Host))
	}
	return warnings
}

func lostPermissionWarnings(rules *registry.Snapshot, role string, kept []string) []string {
	lifted := denyRulesForLostPermissions(rules, rules.Roles[role], kept)
	if len(lifted) == 0 {
		return nil
	}
	return []string{"These rules stop the role's holders only while it grants what they name: " + listUses(lifted) + "."}
}

// inspector finds warnings in one state of the store. That is the committed state, or the one inside a dry run's transaction.
type inspector struct {
	settings *config.Settings
	rules    *registry.Snapshot
	reader   *store.Reader
}

func (b *backend) inspect(reader *store.Reader) inspector {
	return inspector{settings: b.env.Settings, rules: b.env.Snapshot(), reader: reader}
}

// ownerWarnings reports the rules of one site or app that match nobody, and its settings that have no effect.
func (i inspector) ownerWarnings(owner registry.Name) ([]string, error) {
	warnings, err := i.unmatchedRules(i.rules.References(func(use registry.Reference) bool { return use.Owner == owner }))
	if err != nil {
		return nil, err
	}
	idle := i.idleKeysOf(owner)
	for _, problem := range idle[:min(len(idle), maxWarnings)] {
		warnings = append(warnings, problem.String()+".")
	}
	return warnings, nil
}

// idleKeysOf lists the settings of a site or an app that do not do what they seem to.
func (i inspector) idleKeysOf(owner registry.Name) config.Problems {
	switch owner.Kind {
	case store.SiteDefinition:
		site := i.rules.Site(owner.Value)
		if site == nil {
			return nil
		}
		wildcard, _ := i.wildcardAbove(site)
		return append(config.SiteWarnings(&site.Site), config.NotInherited(&site.Site, wildcard)...)
	case store.AppDefinition:
		// The snapshot has only the hash of a declared app's secret, so the config file comes first.
		for n := range i.settings.Apps {
			if i.settings.Apps[n].Name == owner.Value {
				return config.AppWarnings(&i.settings.Apps[n])
			}
		}
		if app := i.rules.App(owner.Value); app != nil {
			return config.AppWarnings(&app.App)
		}
	}
	return nil
}

func (i inspector) wildcardAbove(site *registry.Site) (wildcard *config.Site, declared bool) {
	wildcard = config.WildcardAbove(site.Rules.Host, func(pattern string) *config.Site {
		found := i.rules.Site(pattern)
		if found == nil {
			return nil
		}
		declared = found.Declared
		return &found.Site
	})
	return wildcard, declared
}

// storedIdleKeys reports the settings that involve a stored site or app. The config file has its own warnings for the rest.
func (i inspector) storedIdleKeys() []string {
	var warnings []string
	add := func(owner string, problems config.Problems) {
		for _, problem := range problems {
			warnings = append(warnings, fmt.Sprintf("In the %s, %s.", owner, problem))
		}
	}
	for _, site := range i.rules.Sites {
		if !site.Declared {
			add("site "+site.Host, config.SiteWarnings(&site.Site))
		}
		wildcard, wildcardDeclared := i.wildcardAbove(site)
		if !site.Declared || !wildcardDeclared {
			add("site "+site.Host, config.NotInherited(&site.Site, wildcard))
		}
	}
	for _, app := range i.rules.AllApps() {
		if !app.Declared {
			add("app "+app.Name, config.AppWarnings(&app.App))
		}
	}
	return warnings[:min(len(warnings), maxWarnings)]
}

// unmatchedRules reports those of some rules whose name does not exist.
func (i inspector) unmatchedRules(uses []registry.Reference) ([]string, error) {
	exists, err := i.existingNames(uses)
	if err != nil {
		return nil, err
	}
	unmatched := slices.DeleteFunc(uses, func(use registry.Reference) bool { return exists[use.Name] })
	var warnings []string
	for _, use := range unmatched[:min(len(unmatched), maxWarnings)] {
		warning := i.describeUnmatched(use)
		similar, err := i.similarName(use.Name)
		if err != nil {
			return nil, err
		}
		if similar != "" {
			warning += fmt.Sprintf(" Did you mean %q?", similar)
		}
		warnings = append(warnings, warning)
	}
	if len(unmatched) > maxWarnings {
		warnings = append(warnings, fmt.Sprintf("%d more rules match nobody.", len(unmatched)-maxWarnings))
	}
	return warnings, nil
}

// existingNames tells which of the names in some rules exist, with one query for each kind.
func (i inspector) existingNames(uses []registry.Reference) (map[registry.Name]bool, error) {
	byKind := map[string][]string{}
	seen := map[registry.Name]bool{}
	for _, use := range uses {
		if !seen[use.Name] {
			seen[use.Name] = true
			byKind[use.Kind] = append(byKind[use.Kind], use.Value)
		}
	}
	exists := map[registry.Name]bool{}
	for kind, names := range byKind {
		found := i.definedNames(kind)
		if kind == policy.User || kind == policy.Group || kind == policy.Org {
			var err error
			found, err = i.reader.Teams().ExistingNames(kind, names)
			if err != nil {
				return nil, err
			}
		}
		for _, name := range found {
			exists[registry.Name{Kind: kind, Value: name}] = true
		}
	}
	return exists, nil
}

func (i inspector) describeUnmatched(use registry.Reference) string {
	former := i.rules.ConfigRecord.FormerRoles
	why := "there is no " + describeName(use.Name)
	hasFormerHolders := false
	switch use.Kind {
	case policy.Permission:
		why = "no role grants that permission"
		hasFormerHolders = len(former.Granting(use.Value)) > 0
	case policy.Role:
		_, hasFormerHolders = former[use.Value]
	}
	whom := "nobody"
	if isDeny(use) && hasFormerHolders {
		whom = "nobody but former holders"
	}
	return fmt.Sprintf("The rule %s matches %s: %s.", use, whom, why)
}

// definedNames lists the roles, the permissions or the apps. For any other kind it returns nil.
func (i inspector) definedNames(kind string) []string {
	switch kind {
	case policy.Role:
		return slices.Sorted(maps.Keys(i.rules.Roles))
	case policy.Permission:
		return slices.Concat(slices.Collect(maps.Values(i.rules.Roles))...)
	case store.AppDefinition:
		return slices.Sorted(maps.Keys(i.rules.Apps))
	default:
		return nil
	}
}

// similarName returns the existing name that is closest to a misspelt one, or "". It looks among the first
// names in the store, which in most installations are all of them, and among those that begin alike.
func (i inspector) similarName(name registry.Name) (string, error) {
	folded := policy.Fold(name.Value)
	candidates := i.definedNames(name.Kind)
	for _, after := range []string{"", folded[:len(folded)/2]} {
		stored, err := i.storedNames(name.Kind, store.Page{After: after, Limit: maxSuggestionCandidates})
		if err != nil {
			return "", err
		}
		candidates = append(candidates, stored...)
	}
	closest := ""
	tooFar := min(len(folded)/4, 2) + 1
	for _, candidate := range candidates {
		distance := levenshtein.ComputeDistance(folded, policy.Fold(candidate))
		if distance < tooFar {
			closest = candidate
			tooFar = distance
		}
	}
	return closest, nil
}

// storedNames lists a page of the users, the groups or the organisations. For any other kind it returns nil.
func (i inspector) storedNames(kind string, page store.Page) ([]string, error) {
	var names []string
	switch kind {
	case policy.User:
		users, err := i.reader.Users().List(store.UserQuery{Page: page})
		if err != nil {
			return nil, err
		}
		for _, user := range users {
			names = append(names, user.Name)
		}
	case policy.Group, policy.Org:
		teams, err := i.reader.Teams().Search(kind, "", page)
		if err != nil {
			return nil, err
		}
		for _, team := range teams.Records {
			names = append(names, team.Name)
		}
	}
	return names, nil
}

// inherited is [Warnings.Inherited].
func (i inspector) inherited(name registry.Name) ([]string, error) {
	var warnings []string
	warn := func(format string, args ...any) {
		warnings = append(warnings, fmt.Sprintf(format, args...))
	}
	uses := i.rules.ReferencesTo(name)
	if len(uses) > 0 {
		warn("These rules go by name, so they hold for the new %s: %s.", describeName(name), listUses(uses))
	}
	switch name.Kind {
	case policy.User:
		ofUser, err := i.warningsOfUserNamed(name.Value)
		if err != nil {
			return nil, err
		}
		warnings = append(warnings, ofUser...)
		if i.settings.ClientCertificates != nil {
			warn("A client certificate goes by name or email, so one that was issued to an earlier holder of either stands for this user.")
		}
		for _, app := range appsKeyedByName(i.rules, maxWarnings-len(warnings)) {
			warn("The app %q knows people by name (subject: username), so any account that it has for an earlier %s is now theirs.", app, name.Value)
		}
	case policy.Role:
		holders, err := i.reader.Memberships().CountHolders(name.Value, store.FormerRole)
		if err != nil {
			return nil, err
		}
		if holders > 0 {
			warn("An earlier role of this name has former holders (%d). They do not hold this one unless you give it back.", holders)
		}
	}
	return warnings, nil
}

func (i inspector) warningsOfUserNamed(name string) ([]string, error) {
	user, err := findUser(i.reader, name)
	if err != nil {
		return nil, err
	}
	return i.userWarnings(user)
}

// userWarnings reports an end that will lift a deny rule, a role that gives nothing, and an email that is also another user's.
func (i inspector) userWarnings(user *store.User) ([]string, error) {
	warnings := i.denyRulesLiftedByEnds(user)
	for _, binding := range user.Names(policy.Role) {
		if config.IsBoundAdmin(binding) {
			warnings = append(warnings, fmt.Sprintf("The role %q %s.", binding, config.BoundAdminAdvice))
		}
	}
	if user.Email == "" {
		return warnings, nil
	}
	sharing, err := i.reader.Users().ByEmail(user.Email)
	if err != nil {
		return nil, err
	}
	if len(sharing) > 1 {
		const message = "%s and %s share the address %s. It resets the password of neither, and signs in nobody but a user of that very name."
		warnings = append(warnings, fmt.Sprintf(message, sharing[0].Name, sharing[1].Name, user.Email))
	}
	return warnings, nil
}

// denyRulesLiftedByEnds says which deny rules will stop holding for a user when a membership ends.
func (i inspector) denyRulesLiftedByEnds(user *store.User) []string {
	var warnings []string
	for _, m := range user.Memberships {
		if m.EndsAt.IsZero() {
			continue
		}
		name := registry.Name{Kind: m.Kind, Value: m.Name}
		var permissions []string
		if m.Kind == policy.Role {
			name.Value, _, _ = strings.Cut(m.Name, "@")
			permissions = i.rules.Roles[name.Value]
		}
		lifted := i.rules.References(func(use registry.Reference) bool {
			isGranted := use.Kind == policy.Permission && slices.Contains(permissions, use.Value)
			return isDeny(use) && (isGranted || use.Name == name)
		})
		if len(lifted) > 0 && len(warnings) < maxWarnings {
			warnings = append(warnings, fmt.Sprintf("When %s ends, these rules no longer stop them: %s.", m.Rule(), listUses(lifted)))
		}
	}
	return warnings
}
