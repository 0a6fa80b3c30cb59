package directory

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/config"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// TagPurpose is the purpose of the MACs by which a declared app's new secret is noticed.
const TagPurpose = "declared app"

// Reconciler notices the roles, apps and MCP sites that have left or joined the config file since a server
// last started. Only a server calls it, because the command line may have been given a config with less in it.
type Reconciler struct {
	*backend
}

// Run ends what depended on anything that has left, and records what the config file has now.
func (s *Reconciler) Run(ctx context.Context) error {
	if err := s.endUnguardedMCP(ctx); err != nil {
		return err
	}
	// Even if the record is current, a replica that still had a role may have given it since it left.
	missing, err := s.declared.heldRolesThatAreGone(s.store.Read(ctx))
	if err != nil {
		return err
	}
	if len(missing) == 0 && s.declared.isRecordCurrent() {
		return nil
	}
	return s.update(ctx, func(tx *store.Tx) error {
		return editRecord(tx, func(past *registry.ConfigRecord) error { return s.declared.reconcile(tx, past) })
	})
}

// endUnguardedMCP ends the grants for MCP servers that a site in the config file has taken over.
func (s *Reconciler) endUnguardedMCP(ctx context.Context) error {
	servers, err := s.store.Read(ctx).Grants().MCPServers()
	if err != nil {
		return err
	}
	if len(unguarded(s.env.Snapshot(), servers)) == 0 {
		return nil
	}
	return s.update(ctx, func(tx *store.Tx) error {
		// The transaction has brought the snapshot up to date.
		for _, server := range unguarded(s.env.Snapshot(), servers) {
			if err := tx.Grants().DeleteForMCPServer(server); err != nil {
				return err
			}
		}
		return nil
	})
}

// editRecord changes what the store remembers of the config file.
func editRecord(tx *store.Tx, edit func(*registry.ConfigRecord) error) error {
	past, err := registry.ReadConfigRecord(tx.Reader)
	if err != nil {
		return err
	}
	if err := edit(&past); err != nil {
		return err
	}
	return past.Save(tx)
}

// declarations compares the config file with what the store remembers of it.
type declarations struct {
	env   *core.Env
	audit *audit.Log
	tags  keys.Sealer
	rules ruleEditor
}

func (d declarations) isRecordCurrent() bool {
	rules := d.env.Snapshot()
	past := rules.ConfigRecord
	settings := d.env.Settings
	hasNewSecret := func(app config.App) bool { return past.Apps[app.Name].Secret != d.secretTag(app) }
	return past.Recorded &&
		maps.EqualFunc(past.Roles, settings.Roles, slices.Equal) &&
		len(past.Apps) == len(settings.Apps) &&
		!slices.ContainsFunc(settings.Apps, hasNewSecret) &&
		slices.Equal(past.MCP, rules.DeclaredMCP()) &&
		maps.Equal(past.Offline, d.offlineLifetimes())
}

func (d declarations) secretTag(app config.App) string {
	return d.tags.MAC(TagPurpose, app.Secret)[:12]
}

func (d declarations) reconcile(tx *store.Tx, past *registry.ConfigRecord) error {
	if err := d.retireRoles(tx, past); err != nil {
		return err
	}
	if err := d.retireApps(tx, past); err != nil {
		return err
	}
	if err := d.retireMCPSites(tx, past); err != nil {
		return err
	}
	if err := d.shortenOfflineGrants(tx, past); err != nil {
		return err
	}
	return d.recordNewNames(tx, past)
}

func (d declarations) heldRolesThatAreGone(r *store.Reader) ([]string, error) {
	held, err := r.Memberships().HeldRoles()
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(held, func(role string) bool {
		_, exists := d.env.Snapshot().Roles[role]
		return exists
	}), nil
}

func (d declarations) retireRoles(tx *store.Tx, past *registry.ConfigRecord) error {
	gone, err := d.heldRolesThatAreGone(tx.Reader)
	if err != nil {
		return err
	}
	for _, role := range gone {
		if err := d.retireRole(tx, past, role); err != nil {
			return err
		}
	}
	for role, had := range past.Roles {
		d.warnOfLostPermissions(role, had)
		permissions, stillDeclared := d.env.Settings.Roles[role]
		if stillDeclared {
			past.Roles[role] = permissions
		} else {
			delete(past.Roles, role)
		}
	}
	return nil
}

// warnOfLostPermissions also covers a role that has left the file, and has uncovered a stored role of its name.
func (d declarations) warnOfLostPermissions(role string, had []string) {
	rules := d.env.Snapshot()
	has, exists := rules.Roles[role]
	if !exists {
		return
	}
	lifted := denyRulesForLostPermissions(rules, had, has)
	if len(lifted) > 0 {
		d.env.Log.Warn(fmt.Sprintf("the role %q has lost permissions, so these rules no longer stop its holders: %s", role, listUses(lifted)))
	}
}

// retireRole turns a role's holders into former holders. It deletes nothing, since the role may have left the file by mistake.
func (d declarations) retireRole(tx *store.Tx, past *registry.ConfigRecord, role string) error {
	holders, err := tx.Memberships().CountHolders(role, policy.Role)
	if err != nil {
		return err
	}
	if holders == 0 {
		return nil
	}
	permissions := slices.Concat(past.FormerRoles[role], past.Roles[role])
	slices.Sort(permissions)
	past.FormerRoles[role] = slices.Compact(permissions)
	if err := tx.Memberships().RebindRole(role, policy.Role, store.FormerRole); err != nil {
		return err
	}
	detail := fmt.Sprintf("it is no longer in the config file; former holders: %d", holders)
	return d.audit.Record(tx, audit.Background, "role.retire", role, detail)
}

// retireApps ends what was issued to apps that have left the file. It does the same for an app
// with a new secret, since that may be another app which took the old one's place in a single edit.
func (d declarations) retireApps(tx *store.Tx, past *registry.ConfigRecord) error {
	tags := map[string]string{}
	for _, app := range d.env.Settings.Apps {
		tags[app.Name] = d.secretTag(app)
	}
	for name, recorded := range past.Apps {
		tag, stillDeclared := tags[name]
		if tag == recorded.Secret {
			continue
		}
		if stillDeclared {
			past.Apps[name] = registry.AppRecord{Secret: tag, Life: token.Random()}
		} else {
			delete(past.Apps, name)
		}
		if err := tx.Grants().DeleteIssuedTo(name); err != nil {
			return err
		}
		if err := d.audit.Record(tx, audit.Background, "app.retire", name, "it has left the config file, or has a new secret"); err != nil {
			return err
		}
	}
	return nil
}

// retireMCPSites ends what MCP clients hold at the sites that have lost "mcp". It does so
// again when a site gains it, because a replica with the older file may have issued more in between.
func (d declarations) retireMCPSites(tx *store.Tx, past *registry.ConfigRecord) error {
	current := d.env.Snapshot().DeclaredMCP()
	for _, site := range slices.Concat(past.MCP, current) {
		if slices.Contains(past.MCP, site) && slices.Contains(current, site) {
			continue
		}
		if err := tx.Grants().DeleteIssuedForMCPSite(site); err != nil {
			return err
		}
	}
	past.MCP = current
	return nil
}

// offlineLifetimes returns the "offline" setting of each declared app that has one.
func (d declarations) offlineLifetimes() map[string]config.Duration {
	lifetimes := map[string]config.Duration{}
	for _, app := range d.env.Settings.Apps {
		if app.Offline > 0 {
			lifetimes[app.Name] = app.Offline
		}
	}
	return lifetimes
}

// shortenOfflineGrants applies a shorter "offline" to the grants that exist, so that a longer one later does not revive them.
func (d declarations) shortenOfflineGrants(tx *store.Tx, past *registry.ConfigRecord) error {
	current := d.offlineLifetimes()
	for app, before := range past.Offline {
		if current[app] >= before {
			continue
		}
		if err := tx.Grants().LimitOffline(app, current[app].Value()); err != nil {
			return err
		}
	}
	past.Offline = current
	return nil
}

// unrecorded lists the config file's roles and apps that the store does not know of.
func (d declarations) unrecorded(past registry.ConfigRecord) []registry.Name {
	var names []registry.Name
	for role := range d.env.Settings.Roles {
		if _, recorded := past.Roles[role]; !recorded {
			names = append(names, RoleName(role))
		}
	}
	for _, app := range d.env.Settings.Apps {
		if _, recorded := past.Apps[app.Name]; !recorded {
			names = append(names, AppName(app.Name))
		}
	}
	return names
}

// record adds a declared role or app to the record. An app starts with nothing issued, unless this is the store's first record.
func (d declarations) record(tx *store.Tx, past *registry.ConfigRecord, name registry.Name) error {
	settings := d.env.Settings
	if name.Kind == policy.Role {
		past.Roles[name.Value] = settings.Roles[name.Value]
		return nil
	}
	i := slices.IndexFunc(settings.Apps, func(app config.App) bool { return app.Name == name.Value })
	recorded := registry.AppRecord{Secret: d.secretTag(settings.Apps[i])}
	if past.Recorded {
		recorded.Life = token.Random()
		if err := tx.Grants().DeleteIssuedTo(name.Value); err != nil {
			return err
		}
	}
	past.Apps[name.Value] = recorded
	return nil
}

// staleRules lists the stored rules that admit by a name which is new in the config
// file. They were written for an earlier role or app of that name.
func (d declarations) staleRules(name registry.Name) []registry.Reference {
	rules := d.env.Snapshot()
	if rules.IsStored(name) {
		return nil
	}
	return storedRulesAdmitting(rules, name)
}

// recordNewNames records the roles and apps that are new in the config file, and removes the rules that they would inherit.
func (d declarations) recordNewNames(tx *store.Tx, past *registry.ConfigRecord) error {
	for _, name := range d.unrecorded(*past) {
		if err := d.record(tx, past, name); err != nil {
			return err
		}
		stale := d.staleRules(name)
		if !past.Recorded || len(stale) == 0 {
			continue
		}
		const message = "the %s is new, so stored rules for an earlier one of that name are removed: %s"
		d.env.Log.Warn(fmt.Sprintf(message, describeName(name), listUses(stale)))
		if err := d.rules.removeAllowRules(tx, audit.Background, name); err != nil {
			return err
		}
	}
	past.Recorded = true
	return nil
}

// recordAfterRestore records the roles and apps that a restore made the store forget, before a change
// can name them. It takes nothing away, because this may be a replica with an older config file.
func (d declarations) recordAfterRestore(tx *store.Tx) error {
	known := d.env.Snapshot().ConfigRecord
	if !known.Recorded {
		return nil
	}
	forgotten := slices.DeleteFunc(d.unrecorded(known), func(name registry.Name) bool { return len(d.staleRules(name)) > 0 })
	if len(forgotten) == 0 {
		return nil
	}
	return editRecord(tx, func(past *registry.ConfigRecord) error {
		for _, name := range forgotten {
			if err := d.record(tx, past, name); err != nil {
				return err
			}
		}
		return nil
	})
}

// clearName comes before a role or an app is stored. One of that name may have left the config file, and left holders, grants or rules.
func (d declarations) clearName(tx *store.Tx, by audit.Actor, name registry.Name) error {
	var err error
	if name.Kind == policy.Role {
		err = editRecord(tx, func(past *registry.ConfigRecord) error { return d.retireRole(tx, past, name.Value) })
	} else {
		err = tx.Grants().DeleteIssuedTo(name.Value)
	}
	if err != nil {
		return err
	}
	return d.rules.removeAllowRules(tx, by, name)
}
