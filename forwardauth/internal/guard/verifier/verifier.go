// Package verifier checks domain cookies with public keys alone. A verifier holds no secret and writes nothing, so an
// attacker who breaks into one cannot forge a credential.
//
// [Verifier] runs beside an application; start reading at [Verifier.Load]. It can optionally follow the login server,
// which serves a [Feed]. It then polls for keys and revocations (follow.go), and asks the login server about each
// cookie that it has not cached (confirm.go).
//
// Requests and responses of the feed carry marks. A mark identifies one point in the history of the store's change log.
// By sending its marks back, a verifier learns whether a failover or a restore has lost writes that it relied on.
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

// forever is how long the view stays trusted in a verifier that does not follow the login server.
const forever = 100 * 365 * 24 * time.Hour

// Verifier is an [identity.Loader] that needs no store. It is safe for concurrent use.
type Verifier struct {
	env    *core.Env
	ring   atomic.Pointer[token.Keyring] // holds public keys only
	client *http.Client
	// confirmSlots holds one element for each confirmation in progress.
	confirmSlots chan struct{}
	// canConfirm is false from a failed request until the next successful poll, so that an outage delays few requests.
	canConfirm atomic.Bool

	// syncMutex is held during Sync, and guards how far the verifier has read the revocation list.
	syncMutex sync.Mutex
	epoch     string
	position  int64

	// mutex guards the fields below.
	mutex sync.RWMutex
	// revoked is the revocation list.
	revoked map[revocationKey]token.Revocation
	// notBefore is the time of the last restore, in Unix seconds. Cookies that were issued earlier are revoked.
	notBefore int64
	// marks are the points in the store's history on which everything that the verifier knows is based.
	marks []string
	// refused maps the hash of each cookie that the login server has refused to the cookie's expiry.
	refused map[string]int64
	// unconfirmed holds the users whose cookies must be confirmed again after the next poll.
	unconfirmed map[string]bool
}

// revocationKey holds the short hashes of a user id and a session id. The session is empty if the revocation is for
// all cookies that carry an old version of the user.
type revocationKey struct {
	user    string
	session string
}

// New returns a verifier, and publishes the rules from the config. A verifier that follows the login server denies
// every request until its first [Verifier.Sync].
func New(env *core.Env) (*Verifier, error) {
	snapshot, err := registry.Build(env.Settings, nil)
	if err != nil {
		return nil, err
	}
	env.View.Publish(snapshot)
	if !env.Settings.Verifier.Follow {
		env.View.MarkFresh(time.Now().Add(forever))
	}
	v := &Verifier{
		env:          env,
		client:       outbound.NewClient(nil),
		confirmSlots: make(chan struct{}, maxConfirmations),
		revoked:      map[revocationKey]token.Revocation{},
		refused:      map[string]int64{},
		unconfirmed:  map[string]bool{},
	}
	v.ring.Store(&token.Keyring{Issuer: env.Settings.URL, Keys: env.Settings.VerifierKeys})
	return v, nil
}

// Load implements [identity.Loader]. It accepts only domain cookies, which carry the user's profile.
func (v *Verifier) Load(
	ctx context.Context,
	_ *registry.Snapshot,
	channel identity.Channel,
	value string,
) (*identity.Caller, string, error) {
	if channel != identity.InCookie {
		return nil, "", identity.Refused{Why: identity.ErrUnrecognized}
	}
	var claims token.SiteClaims
	if err := v.Verify(token.Site, value, v.env.Now(), &claims); err != nil {
		return nil, "", identity.Refused{Why: err}
	}
	profile, err := claims.ReadProfile()
	if err != nil {
		return nil, "", identity.Refused{Why: errors.New("the cookie is not a domain cookie")}
	}
	if v.env.Settings.Verifier.Follow {
		if err := v.confirm(ctx, value, &claims, profile.Version); err != nil {
			return nil, "", err
		}
	}
	caller := &identity.Caller{
		UserID: claims.Subject,
		Subject: policy.Subject{
			Name:         policy.Fold(profile.Name),
			Domain:       profile.Domain,
			Partial:      profile.Partial,
			SecondFactor: claims.SecondFactor,
			Groups:       slices.Sorted(slices.Values(profile.Groups)),
			Orgs:         slices.Sorted(slices.Values(profile.Orgs)),
			Roles:        slices.Sorted(slices.Values(profile.Roles)),
			Former:       profile.Former,
		},
	}
	caller.Headers.SetProfile(profile.Name, profile.Email, profile.DisplayName)
	caller.ApplySiteClaims(&claims, v.env.Settings.Session.BindIP)
	// The revocation list names a user by a hash of their id.
	return caller, token.ShortHash(claims.Subject), nil
}

// Verify calls [token.Keyring.Verify] with the verifier's current keys.
func (v *Verifier) Verify(kind token.Kind, raw string, now time.Time, into token.Payload) error {
	return v.ring.Load().Verify(kind, raw, now, into)
}

// Touch implements [identity.Loader]. It is never called: a verifier has nowhere to record a use, so it schedules none.
func (*Verifier) Touch(*identity.Caller, time.Time) {}
