// Package verifier checks domain cookies with public keys alone. It holds no
// secret and writes nothing, so breaking into it forges nothing.
//
// [Verifier] is the side that runs beside an application; [Feed] is what the
// login server offers to those that follow it.
package verifier

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

const forever = 100 * 365 * 24 * time.Hour

// Verifier is an [identity.Loader] that needs no store.
type Verifier struct {
	env  *core.Env
	ring atomic.Pointer[token.Keyring] // of public keys
	follower
	client *http.Client
	turns  chan struct{} // one for each question under way
	canAsk atomic.Bool

	mutex sync.RWMutex
	answers
	revoked   map[revocationKey]token.Revocation
	notBefore int64
}

// revocationKey has no session for a revocation of a user's old versions.
type revocationKey struct{ user, session string }

// New fills the view from the config. A verifier that follows denies everything
// until its first [Verifier.Sync].
func New(env *core.Env) (*Verifier, error) {
	snapshot, err := registry.Build(env.Settings, nil)
	if err != nil {
		return nil, err
	}
	env.View.Publish(snapshot)
	if !env.Settings.Verifier.Follow {
		env.View.Trust(time.Now().Add(forever))
	}
	v := &Verifier{
		env: env, client: outbound.NewClient(nil), turns: make(chan struct{}, maxQuestions),
		answers: answers{refused: map[string]int64{}, unconfirmed: map[string]bool{}},
		revoked: map[revocationKey]token.Revocation{},
	}
	v.ring.Store(&token.Keyring{Issuer: env.Settings.URL, Keys: env.Settings.VerifierKeys})
	return v, nil
}

// Load implements [identity.Loader].
func (v *Verifier) Load(
	ctx context.Context,
	_ *registry.Snapshot,
	channel identity.Channel,
	value string,
) (*identity.Caller, string, error) {
	if channel != identity.InCookie {
		return nil, "", identity.Refused{Why: identity.ErrNotOurs}
	}
	var claims token.SiteClaims
	if err := v.ring.Load().Verify(token.Site, value, v.env.Now(), &claims); err != nil {
		return nil, "", identity.Refused{Why: err}
	}
	profile, err := claims.ReadProfile()
	if err != nil {
		return nil, "", identity.Refused{Why: errors.New("the cookie is not a domain cookie")}
	}
	owner := token.ShortHash(claims.Subject)
	if v.env.Settings.Verifier.Follow {
		if err := v.confirm(ctx, value, &claims, profile.Version); err != nil {
			return nil, "", err
		}
	}
	sorted := func(list []string) []string { return slices.Sorted(slices.Values(list)) }
	caller := &identity.Caller{UserID: claims.Subject, Subject: policy.Subject{
		Name: policy.Fold(profile.Name), Domain: profile.Domain, Partial: profile.Partial, SecondFactor: claims.SecondFactor,
		Groups: sorted(profile.Groups), Orgs: sorted(profile.Orgs), Roles: sorted(profile.Roles), Former: profile.Former,
	}}
	caller.Headers.SetProfile(profile.Name, profile.Email, profile.DisplayName)
	caller.BindTo(&claims, v.env.Settings.Session.BindIP)
	return caller, owner, nil
}

// Verify is [token.Keyring.Verify] with the keys in force.
func (v *Verifier) Verify(kind token.Kind, raw string, now time.Time, into token.Payload) error {
	return v.ring.Load().Verify(kind, raw, now, into)
}

// Touch implements [identity.Loader]. A verifier has nowhere to record a use,
// and its callers never ask for it.
func (*Verifier) Touch(*identity.Caller, time.Time) {}
