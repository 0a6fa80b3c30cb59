// Package federation keeps the accounts that rest on a provider: it makes or links
// them, copies the profile, asks again, and withdraws. Package upstream talks to
// the providers, and package login begins the session.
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

// Purposes are those for which providers' tokens are sealed.
var Purposes = []string{tokensPurpose, idTokenPurpose}

// Accounts is safe for concurrent use.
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

// Sessions is how a provider's word ends sessions.
type Sessions interface {
	End(*store.Tx, ...*store.Session) error
	LiveOf(r *store.Reader, userID string) ([]*store.Session, error)
	HasUsablePassword(*store.User) bool
	BasisOf(*store.Reader, *store.User) (store.Dependency, bool, error)
}

// Users is how it makes and changes accounts.
type Users interface {
	AddUser(tx *store.Tx, by audit.Actor, name string, edit directory.Edit) (*store.User, error)
	EditUser(*store.Tx, audit.Actor, *store.User, directory.Edit) error
}

// New returns Accounts. The sealer must be for [Purposes].
func New(env *core.Env, db *store.Store, sealer keys.Sealer, sessions Sessions, users Users,
	log *audit.Log, limits *throttle.Limiter, providers connector.Providers,
) *Accounts {
	return &Accounts{
		env:       env,
		store:     db,
		sealer:    sealer,
		sessions:  sessions,
		directory: users,
		audit:     log,
		limits:    limits,
		providers: providers,
	}
}

// Rejected is a failed login, to be recorded under a name.
type Rejected struct {
	Name string
	Why  error
}

func (r Rejected) Error() string { return r.Why.Error() }

// NeedsToken reports that a person who may sign in could not be asked about
// again with what is held for them.
func (acc *Accounts) NeedsToken(ctx context.Context, p *connector.Provider, profile *connector.Profile) (bool, error) {
	p.Confine(profile)
	link, _, err := linked(acc.store.Read(ctx), p, profile.Subject)
	return err == nil && acc.allows(p, profile) && (link == nil || link.Tokens == ""), err
}

// Proof is what a provider's profile shows.
func (acc *Accounts) Proof(p *connector.Provider, profile *connector.Profile) (proof session.Proof, err error) {
	proof = session.Proof{
		Provider:        p.Name,
		ProviderSession: profile.SessionID,
		ProviderLogin:   token.Random(),
		Methods:         []string{"fed"},
		At:              profile.AuthenticatedAt,
	}
	proof.DependsOn = store.Dependency{Provider: p.Name}
	proof.Until = profile.SessionEnds
	if p.Type == config.LDAP {
		proof.Methods = []string{"pwd"}
	}
	if profile.SecondFactor || p.TrustSecondFactor {
		proof.Methods = session.WithSecondFactor(proof.Methods, "fed")
		proof.SecondFactor = true
	}
	if p.Logout && profile.IDToken != "" {
		proof.IDToken, err = acc.sealer.Seal(idTokenPurpose, profile.IDToken)
	}
	return proof, err
}

// Scope is that of a subject's account. If there is none, it serves to turn a
// stranger away; making an account needs [store.Whole].
func (acc *Accounts) Scope(ctx context.Context, p *connector.Provider, subject string) (store.Scope, error) {
	link, err := acc.store.Read(ctx).Identities().BySubject(p.Name, subject)
	if errors.Is(err, store.ErrNotFound) {
		return store.OfTopic("subject " + p.Name + " " + subject), nil
	}
	if err != nil {
		return store.Whole, err
	}
	return store.OfUser(link.UserID), nil
}

// ResolveUser returns the user for whom a provider vouches, and makes their account
// if this is their first login and they bring no invitation. After [Rejected], what it wrote must stand.
func (acc *Accounts) ResolveUser(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	proof session.Proof,
	fresh *connector.Token,
	invitation string,
) (*store.User, error) {
	p.Confine(profile)
	if err := acc.limits.Ration(
		tx,
		store.Bucket{Name: "provider " + p.Name + " " + profile.Subject, Burst: 100, Refill: 10 * time.Second},
	); err != nil {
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
		tx.Needs(store.OfUser(user.ID))
	}
	if err := acc.checkIssuer(tx, p, profile, link, user); err != nil {
		return nil, err
	}
	if !acc.allows(p, profile) {
		if user != nil {
			err = acc.withdraw(tx, link, user, store.NotAllowedByProvider, whyNotAllowed)
		}
		if profile.Email != "" {
			acc.env.Knocks.Note(rejections.TurnedAway, policy.Fold(profile.Email), p.Name)
		}
		name := cmp.Or(profile.Email, accountName(p, profile))
		return nil, cmp.Or[error](err, Rejected{Name: name, Why: errNotAllowed(p, profile, name)})
	}
	switch {
	case user == nil:
		tx.Needs(store.Whole)
		link = &store.Identity{Provider: p.Name, Subject: profile.Subject}
		user, err = acc.firstLogin(tx, from, p, profile, invitation)
	case invitation != "":
		err = Rejected{Name: user.Name, Why: errHasAccount(p)}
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

// linked returns the account of a provider's subject, or nils.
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

// allows applies the provider's allow list, to the provider's own names for things.
func (acc *Accounts) allows(p *connector.Provider, profile *connector.Profile) bool {
	who := policy.Subject{Domain: profile.Domain, Groups: profile.Groups, Orgs: profile.Orgs}
	names := []string{profile.Subject, profile.Email}
	// A handle of digits could pass for another's id.
	if (p.OpenToAll() || p.Type == config.LDAP) && strings.Trim(profile.Handle, "0123456789") != "" {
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
