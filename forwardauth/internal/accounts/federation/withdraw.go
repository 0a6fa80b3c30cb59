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

// whyNotAllowed is the audit detail for a user whom the provider's "allow" list no longer matches.
const whyNotAllowed = `"allow" no longer admits them`

// withdraw removes the sessions, tokens and groups that a user has from a provider. An account without a usable
// password also loses its API tokens, and is blocked for the given reason until its next login at a provider.
func (acc *Accounts) withdraw(tx *store.Tx, link *store.Identity, user *store.User, reason store.BlockReason, detail string) error {
	link.Withdrawn = true
	link.Tokens = ""
	link.FailingSince = time.Time{}
	if err := tx.Identities().Save(link); err != nil {
		return err
	}
	err := acc.endSessions(tx, user.ID, func(s *store.Session) bool { return s.DependsOn.Provider == link.Provider })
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
	for _, use := range acc.env.Snapshot().References(func(use registry.Reference) bool { return use.List == registry.Deny }) {
		isDenied[use.Name] = true
	}
	var denied []store.Membership
	for _, m := range user.Memberships {
		if fromLoginAt(provider)(m) && isDenied[registry.Name{Kind: m.Kind, Value: m.Name}] {
			m.Former = true
			denied = append(denied, m)
		}
	}
	return denied
}

// endDependentSessions ends the sessions that depend on a link whose last token was refused, including
// those that began with a passkey. API tokens keep working until the grace period ends.
func (acc *Accounts) endDependentSessions(tx *store.Tx, link *store.Identity, user *store.User) error {
	_, hasBasis, err := acc.sessions.BasisOf(tx.Reader, user)
	if err != nil {
		return err
	}
	return acc.endSessions(tx, user.ID, func(s *store.Session) bool {
		return s.DependsOn.Provider == link.Provider || s.Provider == "" && !hasBasis
	})
}

// endSessionsFrom ends the sessions that a user began through a provider. If providerSession is not empty,
// it keeps offline grants and the sessions that are known to come from another session at the provider.
func (acc *Accounts) endSessionsFrom(tx *store.Tx, provider, userID, providerSession string) error {
	return acc.endSessions(tx, userID, func(s *store.Session) bool {
		mayMatch := !s.Offline() && (s.ProviderSession == "" || s.ProviderSession == providerSession)
		return s.Provider == provider && (providerSession == "" || mayMatch)
	})
}

// endSessions ends those of a user's sessions that match, and all their logins that are waiting for a second factor.
func (acc *Accounts) endSessions(tx *store.Tx, userID string, matches func(*store.Session) bool) error {
	sessions, err := tx.Sessions().OfUser(userID)
	if err != nil {
		return err
	}
	if err := session.PendingLogins.DeleteOf(tx, userID); err != nil {
		return err
	}
	matching := slices.DeleteFunc(sessions, func(s *store.Session) bool { return !matches(s) })
	return acc.sessions.End(tx, matching...)
}

// PasskeyDependency returns what a passwordless passkey login depends on. It refuses an account whose provider
// cannot be re-checked, because the passkey would keep working after the user has left that provider.
func (acc *Accounts) PasskeyDependency(r *store.Reader, user *store.User) (store.Dependency, error) {
	basis, hasBasis, err := acc.sessions.BasisOf(r, user)
	if err != nil {
		return basis, err
	}
	if !hasBasis {
		return basis, refusal.Forbidden("This account signs in through its provider. Its passkey works as the second step there.")
	}
	return basis, nil
}
