package directory

import (
	"context"
	"errors"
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

// Limits on a report of what dangles, and on the names read to suggest a near one.
const (
	maxWarnings    = 50
	nearCandidates = 500
)

// Dangling reports, in sentences, every rule that matches nobody and every role with former holders.
// It also reports the settings of stored sites and apps that do not do what they seem to.
func (d *Directory) Dangling(ctx context.Context) ([]string, error) {
	r := d.store.Browse(ctx)
	// Before there are people, no rule matches anybody.
	if exist, err := r.Users().Exist(); !exist {
		return nil, err
	}
	warnings, err := d.dangling(r, d.env.Snapshot().Uses(func(registry.Use) bool { return true }))
	warnings = append(warnings, d.storedIdleKeys()...)
	former, formerErr := d.FormerRoles(ctx)
	for _, role := range former {
		warnings = append(warnings, fmt.Sprintf("The role %q left the config file, and has former holders (%d). It gives them nothing, "+
			"and deny rules still stop them. Give it back or forget them at %s/admin/roles.", role.Name, role.Holders, d.env.Settings.URL))
	}
	return warnings, errors.Join(err, formerErr)
}

// DanglingIn reports the rules of one site or app that match nobody, and its keys that do nothing.
// Of a user, it reports [Directory.UserWarnings].
func (d *Directory) DanglingIn(ctx context.Context, owner registry.Name) ([]string, error) {
	if owner.Kind == policy.User {
		return d.UserWarnings(ctx, owner.Value)
	}
	r := d.store.Browse(ctx)
	warnings, err := d.dangling(r, d.env.Snapshot().Uses(func(use registry.Use) bool { return use.Owner == owner }))
	idle := d.idleKeysOf(owner)
	for _, problem := range idle[:min(len(idle), maxWarnings)] {
		warnings = append(warnings, problem.String()+".")
	}
	return warnings, err
}

// idleKeysOf lists the settings of a site or an app that do not do what they seem to.
func (d *Directory) idleKeysOf(owner registry.Name) config.Problems {
	snapshot := d.env.Snapshot()
	if site := snapshot.Site(owner.Value); site != nil && owner.Kind == store.SiteDefinition {
		wildcard, _ := wildcardAbove(snapshot, site)
		return append(config.IdleKeys(&site.Site), config.NotInherited(&site.Site, wildcard)...)
	}
	app := snapshot.App(owner.Value)
	if app == nil || owner.Kind != store.AppDefinition {
		return nil
	}
	// The snapshot has only the hash of a declared app's secret.
	for i, declared := range d.env.Settings.Apps {
		if declared.Name == app.Name {
			return config.IdleAppKeys(&d.env.Settings.Apps[i])
		}
	}
	return config.IdleAppKeys(&app.App)
}

func wildcardAbove(snapshot *registry.Snapshot, site *registry.Site) (wildcard *config.Site, declared bool) {
	wildcard = config.WildcardAbove(site.Rules.Host, func(pattern string) *config.Site {
		found := snapshot.Site(pattern)
		if found == nil {
			return nil
		}
		declared = found.Declared
		return &found.Site
	})
	return wildcard, declared
}

// storedIdleKeys reports what the config file alone cannot show. The rest is among the file's own warnings.
func (d *Directory) storedIdleKeys() []string {
	var warnings []string
	add := func(owner string, problems config.Problems) {
		for _, problem := range problems {
			warnings = append(warnings, fmt.Sprintf("In the %s, %s.", owner, problem))
		}
	}
	snapshot := d.env.Snapshot()
	for _, site := range snapshot.Sites {
		if !site.Declared {
			add("site "+site.Host, config.IdleKeys(&site.Site))
		}
		wildcard, wildcardDeclared := wildcardAbove(snapshot, site)
		if !site.Declared || !wildcardDeclared {
			add("site "+site.Host, config.NotInherited(&site.Site, wildcard))
		}
	}
	for _, app := range snapshot.AllApps() {
		if !app.Declared {
			add("app "+app.Name, config.IdleAppKeys(&app.App))
		}
	}
	return warnings[:min(len(warnings), maxWarnings)]
}

func (d *Directory) dangling(r *store.Reader, uses []registry.Use) (warnings []string, err error) {
	asked := map[string][]string{}
	exists := map[registry.Name]bool{}
	for _, use := range uses {
		if _, listed := exists[use.Name]; !listed {
			asked[use.Kind] = append(asked[use.Kind], use.Value)
			exists[use.Name] = false
		}
	}
	for kind, names := range asked {
		found := d.namesInForce(kind)
		if kind == policy.User || kind == policy.Group || kind == policy.Org {
			if found, err = r.Teams().ExistingNames(kind, names); err != nil {
				return nil, err
			}
		}
		for _, name := range found {
			exists[registry.Name{Kind: kind, Value: name}] = true
		}
	}
	uses = slices.DeleteFunc(uses, func(use registry.Use) bool { return exists[use.Name] })
	for _, use := range uses[:min(len(uses), maxWarnings)] {
		near, err := d.suggest(r, use.Name)
		if err != nil {
			return nil, err
		}
		warnings = append(warnings, d.whyDangling(use)+near)
	}
	if more := len(uses) - len(warnings); more > 0 {
		warnings = append(warnings, fmt.Sprintf("%d more rules match nobody.", more))
	}
	return warnings, nil
}

func (d *Directory) whyDangling(use registry.Use) string {
	why := "there is no " + nounOf(use.Name)
	whom := "nobody"
	if use.Kind == policy.Permission {
		why = "no role grants that permission"
	}
	former := d.env.Snapshot().Past.FormerRoles
	if _, wasHeld := former[use.Value]; use.List == registry.Deny &&
		(use.Kind == policy.Role && wasHeld || use.Kind == policy.Permission && len(former.Granting(use.Value)) > 0) {
		whom = "nobody but former holders"
	}
	return fmt.Sprintf("The rule %s matches %s: %s.", use, whom, why)
}

// namesInForce lists the roles, the permissions or the apps.
func (d *Directory) namesInForce(kind string) []string {
	snapshot := d.env.Snapshot()
	switch kind {
	case policy.Role:
		return slices.Sorted(maps.Keys(snapshot.Roles))
	case policy.Permission:
		return slices.Concat(slices.Collect(maps.Values(snapshot.Roles))...)
	case store.AppDefinition:
		return slices.Sorted(maps.Keys(snapshot.Apps))
	}
	return nil
}

// suggest looks among the first names, which in most installations are all, and those that begin alike.
func (d *Directory) suggest(r *store.Reader, name registry.Name) (string, error) {
	candidates := d.namesInForce(name.Kind)
	folded := policy.Fold(name.Value)
	for _, after := range []string{"", folded[:len(folded)/2]} {
		page := (store.Page{After: after, Limit: nearCandidates})
		switch name.Kind {
		case policy.User:
			users, err := r.Users().List(store.UserQuery{Page: page})
			if err != nil {
				return "", err
			}
			for _, user := range users {
				candidates = append(candidates, user.Name)
			}
		case policy.Group, policy.Org:
			teams, err := r.Teams().Search(name.Kind, "", page)
			if err != nil {
				return "", err
			}
			for _, team := range teams.Records {
				candidates = append(candidates, team.Name)
			}
		}
	}
	near := ""
	least := min(len(folded)/4, 2) + 1
	for _, candidate := range candidates {
		if distance := levenshtein.ComputeDistance(folded, policy.Fold(candidate)); distance < least {
			near = fmt.Sprintf(" Did you mean %q?", candidate)
			least = distance
		}
	}
	return near, nil
}

// Inherits says what something that was just made gets by its name alone.
func (d *Directory) Inherits(ctx context.Context, name registry.Name) (warnings []string, err error) {
	r := d.store.Browse(ctx)
	if uses := d.env.Snapshot().UsesOf(name); len(uses) > 0 {
		warnings = append(warnings, fmt.Sprintf("These rules go by name, so they hold for the new %s: %s.", nounOf(name), listUses(uses)))
	}
	switch name.Kind {
	case policy.User:
		shared, err := d.UserWarnings(ctx, name.Value)
		warnings = append(warnings, shared...)
		if err != nil {
			return nil, err
		}
		if d.env.Settings.ClientCertificates != nil {
			warnings = append(
				warnings,
				"A client certificate goes by name or email, so one that was issued to an earlier holder of either stands for this user.",
			)
		}
		for _, app := range d.env.Snapshot().AllApps() {
			if app.Subject == "username" && len(warnings) < maxWarnings {
				warnings = append(
					warnings,
					fmt.Sprintf(
						"The app %q knows people by name (subject: username), so any account that it has for an earlier %s is now theirs.",
						app.Name,
						name.Value,
					),
				)
			}
		}
	case policy.Role:
		holders, err := r.Memberships().CountHolders(name.Value, store.FormerRole)
		if holders > 0 {
			warnings = append(
				warnings,
				fmt.Sprintf("An earlier role of this name has former holders (%d). They do not hold this one unless you give it back.", holders),
			)
		}
		return warnings, err
	}
	return warnings, nil
}

// UserWarnings reports an email that is also another's name or email, and an end that will lift a deny rule.
func (d *Directory) UserWarnings(ctx context.Context, name string) ([]string, error) {
	r := d.store.Read(ctx)
	user, err := d.findUser(r, name)
	if err != nil {
		return nil, err
	}
	warnings := d.liftedByEnds(user)
	for _, binding := range user.Names(policy.Role) {
		if config.IsBoundAdmin(binding) {
			warnings = append(warnings, fmt.Sprintf("The role %q %s.", binding, config.BoundAdminAdvice))
		}
	}
	if user.Email == "" {
		return warnings, nil
	}
	same, err := r.Users().ByEmail(user.Email)
	if len(same) < 2 {
		return warnings, err
	}
	return append(
		warnings,
		fmt.Sprintf("%s and %s share the address %s. It resets the password of neither, and signs in nobody but a user of that very name.",
			same[0].Name, same[1].Name, user.Email),
	), nil
}

// IfRemoved says what else would change if something were removed.
func (d *Directory) IfRemoved(name registry.Name) (warnings []string) {
	if uses := d.restingOn(name); len(uses) > 0 {
		return []string{"It cannot be removed while these rules rest on it: " + listUses(uses) + "."}
	}
	if uses := d.admittingInStore(name); len(uses) > 0 {
		warnings = append(warnings, "These rules go with it: "+listUses(uses)+".")
	}
	_, parent, _ := strings.Cut(strings.TrimPrefix(name.Value, "*."), ".")
	if name.Kind == store.SiteDefinition {
		if wider := d.env.Snapshot().FindHost("*." + parent); wider != nil {
			warnings = append(
				warnings,
				fmt.Sprintf("Without this site, %s falls under the rules of %s, which may let in more people.", name.Value, wider.Host),
			)
		}
	}
	return warnings
}

// IfGrantsOnly says which deny rules would stop holding for a role's holders if it had only these permissions.
func (d *Directory) IfGrantsOnly(role string, kept []string) []string {
	if uses := d.denyingLost(d.env.Snapshot().Roles[role], kept); len(uses) > 0 {
		return []string{"These rules stop the role's holders only while it grants what they name: " + listUses(uses) + "."}
	}
	return nil
}
