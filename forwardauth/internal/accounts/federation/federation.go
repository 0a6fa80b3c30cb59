// Package federation manages the accounts of users who sign in through an identity provider. Package connector
// speaks to the providers, and package login starts the sessions. There are four places to start reading:
//
//   - [Accounts.ResolveUser] handles a login. It applies the provider's "allow" list, creates or links
//     the account, and copies the profile into it.
//   - [Accounts.Recheck] uses refresh tokens to find out whether a provider still accepts its users,
//     and withdraws their access if it does not.
//   - [Provisioner] applies the users and groups that a provider sends over SCIM.
//   - [Reconciler] ends what depended on a provider that has left the config file.
//
// In this package, a link is a [store.Identity]: the record that ties a provider's subject to an account.
package federation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

const idTokenPurpose = "provider ID token"

// Purposes lists the sealing purposes for providers' tokens.
var Purposes = []string{tokensPurpose, idTokenPurpose}

// Accounts handles provider logins, re-checks and logouts. It is safe for concurrent use.
type Accounts struct {
	env       *core.Env
	store     *store.Store
	sealer    keys.Sealer
	sessions  Sessions
	directory Users
	audit     *audit.Log
	limits    *throttle.Limiter
	providers connector.Providers
}

// Sessions is what this package needs to inspect and end sessions.
type Sessions interface {
	End(*store.Tx, ...*store.Session) error
	ActiveSessions(r *store.Reader, userID string) ([]*store.Session, error)
	HasUsablePassword(*store.User) bool
	BasisOf(*store.Reader, *store.User) (store.Dependency, bool, error)
}

// Users is what this package needs to create and change accounts.
type Users interface {
	AddUser(tx *store.Tx, by audit.Actor, name string, edit directory.Edit) (*store.User, error)
	EditUser(*store.Tx, audit.Actor, *store.User, directory.Edit) error
}

// Dependencies holds everything that [New] needs.
type Dependencies struct {
	Env   *core.Env
	Store *store.Store
	// Sealer must be for [Purposes].
	Sealer    keys.Sealer
	Sessions  Sessions
	Users     Users
	Audit     *audit.Log
	Limits    *throttle.Limiter
	Providers connector.Providers
}

// New returns Accounts.
func New(deps Dependencies) *Accounts {
	return &Accounts{
		env:       deps.Env,
		store:     deps.Store,
		sealer:    deps.Sealer,
		sessions:  deps.Sessions,
		directory: deps.Users,
		audit:     deps.Audit,
		limits:    deps.Limits,
		providers: deps.Providers,
	}
}

// Rejected is the error for a refused login. The caller records it in the audit log under Name.
type Rejected struct {
	Name string
	Why  error
}

func (r Rejected) Error() string { return r.Why.Error() }

// NeedsToken reports whether the provider's "allow" list admits a user for whom no token is stored.
// Without a token, that user could not be re-checked.
func (acc *Accounts) NeedsToken(ctx context.Context, p *connector.Provider, profile *connector.Profile) (bool, error) {
	p.RestrictToDomains(profile)
	link, _, err := linked(acc.store.Read(ctx), p, profile.Subject)
	if err != nil {
		return false, err
	}
	hasToken := link != nil && link.Tokens != ""
	return acc.allows(p, profile) && !hasToken, nil
}

// Proof describes how a provider authenticated a user, for the session that follows.
func (acc *Accounts) Proof(p *connector.Provider, profile *connector.Profile) (session.Proof, error) {
	proof := session.Proof{
		Provider:        p.Name,
		ProviderSession: profile.SessionID,
		ProviderLogin:   token.Random(),
		Methods:         []string{"fed"},
		At:              profile.AuthenticatedAt,
		DependsOn:       store.Dependency{Provider: p.Name},
		Until:           profile.SessionEnds,
	}
	if p.ChecksPasswords() {
		proof.Methods = []string{"pwd"}
	}
	if profile.SecondFactor || p.TrustSecondFactor {
		proof.Methods = session.WithSecondFactor(proof.Methods, "fed")
		proof.SecondFactor = true
	}
	if p.Logout && profile.IDToken != "" {
		sealed, err := acc.sealer.Seal(idTokenPurpose, profile.IDToken)
		if err != nil {
			return session.Proof{}, err
		}
		proof.IDToken = sealed
	}
	return proof, nil
}

// Scope returns the transaction scope for a subject's login. If the subject has no account, the
// scope is only enough to refuse the login. Creating an account needs [store.GlobalScope].
func (acc *Accounts) Scope(ctx context.Context, p *connector.Provider, subject string) (store.Scope, error) {
	link, err := acc.store.Read(ctx).Identities().BySubject(p.Name, subject)
	if errors.Is(err, store.ErrNotFound) {
		return store.TopicScope("subject " + p.Name + " " + subject), nil
	}
	if err != nil {
		return store.GlobalScope, err
	}
	return store.UserScope(link.UserID), nil
}

// ResolveUser returns the account of a user whom a provider has authenticated. At a first login it links an existing
// account, such as that of the invitation, or creates one. If the error is [Rejected], the caller must still commit
// the transaction, because a rejection can withdraw the user's access.
func (acc *Accounts) ResolveUser(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	proof session.Proof,
	fresh *connector.Token,
	invitation string,
) (*store.User, error) {
	p.RestrictToDomains(profile)
	bucket := store.Bucket{Name: "provider " + p.Name + " " + profile.Subject, Burst: 100, Refill: 10 * time.Second}
	if err := acc.limits.Consume(tx, bucket); err != nil {
		return nil, err
	}
	if err := acc.preventReplay(tx, p, profile); err != nil {
		return nil, err
	}
	link, user, err := linked(tx.Reader, p, profile.Subject)
	if err != nil {
		return nil, err
	}
	if user != nil {
		tx.RequireScope(store.UserScope(user.ID))
	}
	if err := acc.checkIssuer(tx, p, profile, link, user); err != nil {
		return nil, err
	}
	if !acc.allows(p, profile) {
		if profile.Email != "" {
			acc.env.Rejections.Record(rejections.RejectedSignIn, policy.Fold(profile.Email), p.Name)
		}
		if user != nil {
			if err := acc.withdraw(tx, link, user, store.NotAllowedByProvider, whyNotAllowed); err != nil {
				return nil, err
			}
		}
		name := cmp.Or(profile.Email, accountName(p, profile))
		return nil, Rejected{Name: name, Why: errNotAllowed(p, profile, name)}
	}
	switch {
	case user == nil:
		tx.RequireScope(store.GlobalScope)
		link = &store.Identity{Provider: p.Name, Subject: profile.Subject}
		user, err = acc.firstLogin(tx, from, p, profile, invitation)
	case invitation != "":
		return nil, Rejected{Name: user.Name, Why: errHasAccount(p)}
	default:
		err = acc.syncProfile(tx, audit.Actor{Name: user.Name, Address: from}, p, profile, user)
	}
	if err != nil {
		return nil, err
	}
	link.UserID = user.ID
	rememberProfile(link, profile)
	if err := acc.addLogin(tx, p, link, proof.ProviderLogin, fresh); err != nil {
		return nil, err
	}
	if link.Tokens == "" && p.Recheck != config.Off {
		acc.env.Log.Warn(
			`a provider gave no refresh token, so it cannot be asked whether this person has left: let it give one, or set "recheck: off"`,
			zap.String("provider", p.Name),
			zap.String("user", user.Name),
		)
	}
	return user, nil
}

// linked returns the link and the account of a provider's subject. Both are nil if the subject has no account.
func linked(r *store.Reader, p *connector.Provider, subject string) (*store.Identity, *store.User, error) {
	link, err := r.Identities().BySubject(p.Name, subject)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	user, err := r.Users().ByID(link.UserID)
	return link, user, err
}

// allows applies the provider's "allow" list. Its rules use the provider's own names for users and groups.
func (acc *Accounts) allows(p *connector.Provider, profile *connector.Profile) bool {
	who := policy.Subject{Domain: profile.Domain, Groups: profile.Groups, Orgs: profile.Orgs}
	names := []string{profile.Subject, profile.Email}
	// A handle that consists of digits could be mistaken for another user's ID.
	if p.Traits().AllowByHandle && strings.Trim(profile.Handle, "0123456789") != "" {
		names = append(names, profile.Handle)
	}
	return slices.ContainsFunc(names, func(name string) bool {
		who.Name = policy.Fold(name)
		return p.Admission.Match(&policy.Request{Who: &who}) != ""
	})
}

func errNotAllowed(p *connector.Provider, profile *connector.Profile, name string) error {
	return refusal.New(http.StatusForbidden, "%s knows you as %s, and that account may not sign in here.", p.Label, name).
		Because(fmt.Errorf(`provider %s: no rule in "allow" matches subject %q, verified email %q, domain %q or %d groups`,
			p.Name, profile.Subject, profile.Email, profile.Domain, len(profile.Groups)))
}

// usedResponses prevents a provider's signed response from starting a second session, on any replica.
const usedResponses store.Ticket[struct{}] = "spent provider answer"

// usedResponseLifetime is longer than the lifetime of both the response and the login that requested it.
const usedResponseLifetime = time.Hour

// preventReplay records the IDs of the response that a profile came in, and rejects a response that was used before.
func (acc *Accounts) preventReplay(tx *store.Tx, p *connector.Provider, profile *connector.Profile) error {
	for _, id := range profile.SingleUseIDs {
		id = p.Name + " " + id
		tx.Lock(string(usedResponses) + " " + id)
		used, err := usedResponses.Exists(tx.Reader, id, acc.env.Now())
		if err != nil {
			return err
		}
		if used {
			return Rejected{
				Name: accountName(p, profile),
				Why: refusal.New(http.StatusForbidden, "That answer from %s has been used already. Sign in again.", p.Label).
					Because(fmt.Errorf("provider %s: a response was replayed", p.Name)),
			}
		}
		if err := usedResponses.Put(tx, id, "", struct{}{}, acc.env.Now().Add(usedResponseLifetime)); err != nil {
			return err
		}
	}
	return nil
}
