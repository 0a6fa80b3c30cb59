package federation

import (
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// withdraw takes away what a provider gave. An account with no password of its
// own also lapses, its API tokens too, until the provider vouches for it again.
const whyNotAllowed = `"allow" no longer admits them`

// withdraw takes away what a provider gave. An account with no password of its own also
// loses its API tokens, and is blocked for the given reason until its next login at a provider.
func (acc *Accounts) withdraw(tx *store.Tx, link *store.Identity, user *store.User, reason store.BlockReason, detail string) error {
	link.Withdrawn = true
	link.Tokens = ""
	link.DoubtAt = time.Time{}
	if err := tx.Identities().Save(link); err != nil {
		return err
	}
	err := acc.endSessions(tx, user.ID, func(one *store.Session) bool { return one.DependsOn.Provider == link.Provider })
	if err != nil {
		return err
	}
	err = acc.directory.EditUser(tx, audit.Background, user, func(user *store.User) error {
		denied := acc.deniedGroups(user, link.Provider)
		user.RemoveMemberships(fromLoginAt(link.Provider))
		user.AddMemberships(denied...)
		if !acc.sessions.HasUsablePassword(user) {
			user.ProviderBlock = reason
		}
		return nil
	})
	if err != nil {
		return err
	}
	return acc.audit.Record(tx, audit.Background, "provider.withdrawn", user.Name, link.Provider+": "+detail)
}

// deniedGroups returns the groups from a provider's logins that a deny rule names, marked to count for deny
// rules only. Otherwise someone with a password could get past such a rule by revoking their consent at the provider.
func (acc *Accounts) deniedGroups(user *store.User, provider string) []store.Membership {
	isDenied := map[registry.Name]bool{}
	for _, use := range acc.env.Snapshot().Uses(func(use registry.Use) bool { return use.List == registry.Deny }) {
		isDenied[use.Name] = true
	}
	var denied []store.Membership
	for _, m := range user.Memberships {
		if fromLoginAt(provider)(m) && isDenied[registry.Name{Kind: m.Kind, Value: m.Name}] {
			m.DenyOnly = true
			denied = append(denied, m)
		}
	}
	return denied
}

// endDependentSessions ends the sessions that rest on a link whose last token is refused,
// those begun with a passkey too. API tokens have the grace.
func (acc *Accounts) endDependentSessions(tx *store.Tx, link *store.Identity, user *store.User) error {
	_, stands, err := acc.sessions.BasisOf(tx.Reader, user)
	if err != nil {
		return err
	}
	return acc.endSessions(tx, user.ID, func(one *store.Session) bool {
		return one.DependsOn.Provider == link.Provider || one.Provider == "" && !stands
	})
}

// endSessionsFrom ends a user's logins through a provider. Given one of the
// provider's sessions, it spares those known to come from another, and offline grants.
func (acc *Accounts) endSessionsFrom(tx *store.Tx, provider, userID, providerSession string) error {
	return acc.endSessions(tx, userID, func(one *store.Session) bool {
		mayBeOfIt := !one.Offline() && (one.ProviderSession == "" || one.ProviderSession == providerSession)
		return one.Provider == provider && (providerSession == "" || mayBeOfIt)
	})
}

// endSessions ends some of a user's sessions, and every login that awaits its second step.
func (acc *Accounts) endSessions(tx *store.Tx, userID string, ends func(*store.Session) bool) error {
	sessions, err := tx.Sessions().OfUser(userID)
	if err == nil {
		err = session.PendingLogins.DeleteOf(tx, userID)
	}
	if err != nil {
		return err
	}
	return acc.sessions.End(tx, slices.DeleteFunc(sessions, func(one *store.Session) bool { return !ends(one) })...)
}

// PasskeyDependency returns what a login with a passkey alone depends on. It refuses an account that
// rests on a provider which cannot be asked again, since the passkey would outlive the person's leaving.
func (acc *Accounts) PasskeyDependency(r *store.Reader, user *store.User) (store.Dependency, error) {
	basis, stands, err := acc.sessions.BasisOf(r, user)
	if err != nil {
		return basis, err
	}
	if !stands {
		return basis, refusal.Forbidden("This account signs in through its provider. Its passkey works as the second step there.")
	}
	return basis, nil
}
