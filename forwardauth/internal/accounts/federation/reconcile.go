package federation

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// reconcileBatch is how many sessions or users are read at a time.
const reconcileBatch = 2000

// Reconciler updates the store when the providers or the password setting in the config file change. Whatever depended
// on a removed provider, or on passwords that are switched off, ends permanently. Only a server runs a Reconciler,
// because the command line may be given an incomplete config file.
type Reconciler struct {
	Env       *core.Env
	Directory GroupRules
	Sessions  Sessions
	Audit     *audit.Log
	Providers connector.Providers

	// revision is the revision of the stored record when it last matched this server's config file.
	revision atomic.Int64
	// warnedOf is the last differing revision that this server has logged a warning about.
	warnedOf atomic.Int64
}

// GroupRules is what a Reconciler needs to change the store and the access rules.
type GroupRules interface {
	UpdateBulk(context.Context, func(*store.Tx) error) error
	FollowGroupPrefix(tx *store.Tx, old *store.Team, group store.ProviderGroup, newName string) error
}

// configured returns the record that describes this server's config file.
func (rc *Reconciler) configured() registry.SignInRecord {
	wanted := registry.SignInRecord{Passwords: rc.Env.Settings.PasswordsOn(), Providers: map[string]registry.ProviderRecord{}}
	for _, p := range rc.Providers {
		wanted.Providers[p.Name] = registry.ProviderRecord{GroupPrefix: p.GroupPrefix}
	}
	return wanted
}

func (rc *Reconciler) agreesWith(stored registry.SignInRecord) bool {
	wanted := rc.configured()
	return stored.Revision != 0 && stored.Passwords == wanted.Passwords && maps.Equal(stored.Providers, wanted.Providers)
}

// Start reconciles when a server starts or reloads. At that moment its config file is the newest one.
func (rc *Reconciler) Start(ctx context.Context) error {
	return rc.reconcileIf(ctx, func(registry.SignInRecord) bool { return true })
}

// Follow reconciles again if a restore or a failover has brought back an older record. It
// leaves a newer record alone, since that is from a replica with a newer config file.
func (rc *Reconciler) Follow(ctx context.Context) error {
	return rc.reconcileIf(ctx, func(stored registry.SignInRecord) bool { return stored.Revision <= rc.revision.Load() })
}

func (rc *Reconciler) reconcileIf(ctx context.Context, mayReplace func(registry.SignInRecord) bool) error {
	seen := rc.Env.Snapshot().ConfigRecord.SignIn
	if rc.agreesWith(seen) {
		rc.revision.Store(max(rc.revision.Load(), seen.Revision))
		return nil
	}
	if !mayReplace(seen) {
		if rc.warnedOf.Swap(seen.Revision) != seen.Revision {
			rc.Env.Log.Warn("another server has started with other providers, group prefixes or password setting than this one has. " +
				"Give all replicas the same config file, and reload this one")
		}
		return nil
	}
	return rc.Directory.UpdateBulk(ctx, func(tx *store.Tx) error {
		past, err := registry.ReadConfigRecord(tx.Reader)
		if err != nil {
			return err
		}
		if rc.agreesWith(past.SignIn) || !mayReplace(past.SignIn) {
			return nil
		}
		wanted := rc.configured()
		if err := rc.reconcile(tx, past.SignIn, wanted); err != nil {
			return err
		}
		// Including the time prevents a revision from being reused after a restore or a failover.
		wanted.Revision = max(past.SignIn.Revision+1, rc.revision.Load(), rc.Env.Now().UnixMilli())
		rc.revision.Store(wanted.Revision)
		past.SignIn = wanted
		return past.Save(tx)
	})
}

func (rc *Reconciler) reconcile(tx *store.Tx, stored, wanted registry.SignInRecord) error {
	firstRecord := stored.Revision == 0
	if firstRecord {
		var err error
		stored, err = rc.inferFromStore(tx, wanted)
		if err != nil {
			return err
		}
	}

	// Whatever depends on a provider or on passwords is ended when they are removed, and again when they are
	// added back, because a replica with the older config file may have created more in between.
	var remaining, changed []string
	for _, name := range slices.Sorted(maps.Keys(stored.Providers)) {
		if _, stays := wanted.Providers[name]; stays {
			remaining = append(remaining, name)
		} else {
			changed = append(changed, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(wanted.Providers)) {
		if !slices.Contains(remaining, name) {
			changed = append(changed, name)
		}
	}
	for _, name := range changed {
		_, addedBack := wanted.Providers[name]
		if err := rc.retireProvider(tx, name, addedBack); err != nil {
			return fmt.Errorf("ending what depends on the provider %s: %w", name, err)
		}
	}
	if stored.Passwords != wanted.Passwords {
		if err := rc.retirePasswords(tx); err != nil {
			return fmt.Errorf("ending what depends on passwords: %w", err)
		}
	}
	if firstRecord || len(changed) > 0 || stored.Passwords != wanted.Passwords {
		if err := rc.blockStrandedUsers(tx, remaining, stored.Passwords, wanted.Passwords); err != nil {
			return err
		}
	}

	for _, p := range rc.Providers {
		recorded, known := stored.Providers[p.Name]
		if known && !firstRecord && recorded.GroupPrefix == p.GroupPrefix {
			continue
		}
		if !known {
			recorded.GroupPrefix = p.GroupPrefix
		}
		if err := rc.applyGroupPrefix(tx, p, recorded.GroupPrefix); err != nil {
			return fmt.Errorf("applying the group prefix of the provider %s: %w", p.Name, err)
		}
	}
	return nil
}

// inferFromStore reconstructs the record for a store that has none, because it is new or has an earlier format.
func (rc *Reconciler) inferFromStore(tx *store.Tx, wanted registry.SignInRecord) (registry.SignInRecord, error) {
	inferred := registry.SignInRecord{Passwords: true, Providers: maps.Clone(wanted.Providers)}
	names, err := tx.Identities().Providers()
	if err != nil {
		return inferred, err
	}
	for _, name := range names {
		inferred.Providers[name] = wanted.Providers[name]
	}
	return inferred, nil
}

// retireProvider ends the sessions that depend on a provider, and stops its groups from admitting anyone.
func (rc *Reconciler) retireProvider(tx *store.Tx, name string, addedBack bool) error {
	ended, err := rc.endSessions(tx, store.Dependency{Provider: name})
	if err != nil {
		return err
	}
	if err := tx.Identities().DropTokens(name); err != nil {
		return err
	}
	if err := tx.ProviderGroups().LimitAllToDeny(name); err != nil {
		return err
	}
	if addedBack && ended == 0 {
		return nil
	}
	return rc.Audit.Record(tx, audit.Background, "provider.retire", name, fmt.Sprintf("it left the config file; sessions ended: %d", ended))
}

// retirePasswords ends the sessions that began with a password, and the links that set one.
func (rc *Reconciler) retirePasswords(tx *store.Tx) error {
	ended, err := rc.endSessions(tx, store.Dependency{Password: true})
	if err != nil {
		return err
	}
	if err := tx.Links().DeleteAllFor(store.PasswordLink, store.ResetLink); err != nil {
		return err
	}
	if ended == 0 {
		return nil
	}
	return rc.Audit.Record(tx, audit.Background, "session.end", "", fmt.Sprintf("passwords were switched off; sessions ended: %d", ended))
}

// endSessions ends the sessions with a dependency and returns their number. It also deletes
// every login that is waiting for a second factor, whatever its first step was.
func (rc *Reconciler) endSessions(tx *store.Tx, dependency store.Dependency) (int, error) {
	ended := 0
	page := store.Page{Limit: reconcileBatch}
	for {
		sessions, err := tx.Sessions().DependingOn(dependency, page)
		if err != nil {
			return 0, err
		}
		if len(sessions) == 0 {
			return ended, session.PendingLogins.DeleteAll(tx)
		}
		if err := rc.Sessions.End(tx, sessions...); err != nil {
			return 0, err
		}
		ended += len(sessions)
		page.After = sessions[len(sessions)-1].ID
	}
}

// blockStrandedUsers blocks the accounts that depend on providers, if none of those providers remains.
// Otherwise nothing would ever withdraw their API tokens and client certificates.
func (rc *Reconciler) blockStrandedUsers(tx *store.Tx, remaining []string, hadPasswords, hasPasswords bool) error {
	page := store.Page{Limit: reconcileBatch}
	for {
		ids, err := tx.Users().WithoutProviders(remaining, hadPasswords && hasPasswords, page)
		if err != nil {
			return err
		}
		if len(ids) == 0 {
			break
		}
		sessions, err := tx.Sessions().OfUsers(ids)
		if err != nil {
			return err
		}
		if err := rc.Sessions.End(tx, sessions...); err != nil {
			return err
		}
		if err := tx.Users().BlockForRemovedProvider(ids); err != nil {
			return err
		}
		page.After = ids[len(ids)-1]
	}
	// Switching passwords on is how an operator gets back in after removing the only provider.
	if hasPasswords && !hadPasswords {
		return tx.Users().UnblockThoseWithPassword()
	}
	return nil
}

// applyGroupPrefix renames the local teams of a provider's groups to match its current prefix.
func (rc *Reconciler) applyGroupPrefix(tx *store.Tx, p *connector.Provider, oldPrefix string) error {
	if err := tx.ProviderGroups().DeriveNames(p.Name, p.GroupPrefix); err != nil {
		return err
	}
	groups, err := storedGroups(tx.Reader, p, oldPrefix)
	if err != nil {
		return err
	}
	moved := 0
	for _, group := range groups {
		if group.Team == p.GroupPrefix+group.Name {
			continue
		}
		if err := rc.moveGroup(tx, p, group); err != nil {
			return err
		}
		moved++
	}

	// A SCIM group has a local team even while it is empty.
	provisioned, err := tx.SCIM().AllGroups(p.Name)
	if err != nil {
		return err
	}
	for _, group := range provisioned {
		if _, err := ensureTeam(tx, p, policy.Group, p.GroupPrefix+group.Name); err != nil {
			return err
		}
	}
	if moved == 0 {
		return nil
	}
	detail := fmt.Sprintf("now %q; groups renamed: %d", p.GroupPrefix, moved)
	return rc.Audit.Record(tx, audit.Background, "provider.group-prefix", p.Name, detail)
}

// storedGroups lists a provider's groups under their stored names. It includes empty ones, since a rule may name them.
func storedGroups(r *store.Reader, p *connector.Provider, oldPrefix string) ([]store.ProviderGroup, error) {
	groups, err := r.ProviderGroups().List(p.Name)
	if err != nil {
		return nil, err
	}
	hasMembers := map[store.Team]bool{}
	for _, group := range groups {
		hasMembers[store.Team{Kind: group.Kind, Name: group.Team}] = true
	}
	teams, err := r.Teams().OfProvider(p.Name)
	if err != nil {
		return nil, err
	}
	for _, team := range teams {
		ownName, hasPrefix := strings.CutPrefix(team.Name, oldPrefix)
		if hasPrefix && ownName != "" && !hasMembers[store.Team{Kind: team.Kind, Name: team.Name}] {
			groups = append(groups, store.ProviderGroup{Provider: p.Name, Kind: team.Kind, Name: ownName, Team: team.Name})
		}
	}
	return groups, nil
}

func (rc *Reconciler) moveGroup(tx *store.Tx, p *connector.Provider, group store.ProviderGroup) error {
	newName := p.GroupPrefix + group.Name
	isOwn, err := ensureTeam(tx, p, group.Kind, newName)
	if err != nil {
		return err
	}
	if err := tx.ProviderGroups().MoveMembers(group, newName); err != nil {
		return err
	}
	// SCIM may not add members to a team that an admin or another provider created.
	if !isOwn {
		rc.Env.Log.Warn(fmt.Sprintf("the %s %q exists and is not the provider %s's, so what SCIM says of it counts for deny rules only",
			group.Kind, newName, p.Name))
		if err := tx.ProviderGroups().LimitToDeny(group, store.FromSCIM); err != nil {
			return err
		}
	}
	// Without a prefix, only some teams of a public provider are accepted. Each user's next login shows which.
	if p.HasPublicGroups() && p.GroupPrefix == "" {
		if err := tx.ProviderGroups().LimitToDeny(group, store.FromLogin); err != nil {
			return err
		}
	}
	old, err := tx.Teams().ByName(group.Kind, group.Team)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return rc.Directory.FollowGroupPrefix(tx, old, group, newName)
}
