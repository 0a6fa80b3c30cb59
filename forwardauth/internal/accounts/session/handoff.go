package session

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// MaxCookie bounds a site cookie's value so that, with its name and attributes,
// it stays under 2 KB.
const MaxCookie = 1900

const codeLifetime = time.Minute

var (
	// ErrBadCode means that a hand-off code is unknown, used, late or someone else's.
	ErrBadCode = errors.New("the hand-off code is not valid for this host and browser")
	// ErrLooping means that a browser keeps coming back for a cookie that it was just given.
	ErrLooping = errors.New("the same trip was completed several times just now")
)

type handoff struct {
	SessionID string `json:"session_id"`
	Host      string `json:"host"`
	NonceHash string `json:"nonce_hash"`
	Trip      string `json:"trip"`
	Strength
}

const handoffs store.Ticket[handoff] = "hand-off"

// CodeRation bounds the one-use codes, of any protocol, that a session can ask for.
func CodeRation(login *Login) store.Bucket {
	return store.Bucket{Name: "codes " + login.ID, Burst: 600, Refill: 100 * time.Millisecond}
}

// completions counts the cookies given out for one trip. A browser gives up
// after 20 redirects and explains nothing; this suspects a loop well before.
func completions(trip string) store.Bucket {
	return store.Bucket{Name: "trip " + trip, Burst: 2, Refill: 10 * time.Second}
}

// startTrip runs then, unless the trip loops or the session is making too many.
func (m *Manager) startTrip(
	ctx context.Context,
	login *Login,
	target weburl.URL,
	nonceHash string,
	then func(tx *store.Tx, trip string) error,
) error {
	trip := token.Hash(login.SecretHash + nonceHash + target.String())
	return m.store.UpdateIn(ctx, store.OfUser(login.UserID), func(tx *store.Tx) error {
		if wait, err := tx.Throttles().Wait(m.env.Now(), completions(trip)); wait > 0 || err != nil {
			return cmp.Or(err, ErrLooping)
		}
		if err := m.limits.Ration(tx, CodeRation(login)); err != nil {
			return err
		}
		return then(tx, trip)
	})
}

// IssueCode makes a code that carries a login to the browser that holds a nonce, on one host.
func (m *Manager) IssueCode(ctx context.Context, login *Login, target weburl.URL, nonceHash string) (string, error) {
	code := token.Random()
	return code, m.startTrip(ctx, login, target, nonceHash, func(tx *store.Tx, trip string) error {
		return handoffs.Put(tx, code, login.UserID, handoff{
			SessionID: login.ID,
			Host:      target.Host,
			NonceHash: nonceHash,
			Trip:      trip,
			Strength:  login.Strength(),
		}, m.env.Now().Add(codeLifetime))
	})
}

// CompleteTrip counts a trip that needs no code, since the login host sets its cookie.
func (m *Manager) CompleteTrip(ctx context.Context, login *Login, target weburl.URL) error {
	return m.startTrip(
		ctx,
		login,
		target,
		"",
		func(tx *store.Tx, trip string) error { return tx.Throttles().Spend(m.env.Now(), completions(trip)) },
	)
}

// CountProbe counts a question to a site whether a trip loops. Each is a tab, unless the site errs.
func (m *Manager) CountProbe(ctx context.Context, login *Login, target weburl.URL) error {
	return m.count(ctx, login, store.Bucket{Name: "probe " + login.SecretHash + target.String(), Burst: 100, Refill: time.Second})
}

// CountLink counts a trip that no site is known to have asked for, and may repeat so often at once.
func (m *Manager) CountLink(ctx context.Context, login *Login, target weburl.URL, repeats int) error {
	return m.count(ctx, login, store.Bucket{Name: "link " + login.SecretHash + target.String(), Burst: repeats, Refill: 5 * time.Second})
}

func (m *Manager) count(ctx context.Context, login *Login, bucket store.Bucket) error {
	return m.store.UpdateIn(ctx, store.OfUser(login.UserID), func(tx *store.Tx) error {
		if wait, err := tx.Throttles().Wait(m.env.Now(), bucket); wait > 0 || err != nil {
			return cmp.Or(err, ErrLooping)
		}
		if err := m.limits.Ration(tx, CodeRation(login)); err != nil {
			return err
		}
		return tx.Throttles().Spend(m.env.Now(), bucket)
	})
}

// Redeem spends a code and returns a site cookie of at most limit bytes.
func (m *Manager) Redeem(ctx context.Context, code, host, nonce string, address netip.Addr, limit int) (SiteCookie, error) {
	scope, err := handoffs.Scope(m.store.Read(ctx), code, m.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		err = ErrBadCode
	}
	if err != nil {
		return SiteCookie{}, err
	}
	var login *Login
	err = m.store.UpdateIn(ctx, scope, func(tx *store.Tx) error {
		issued, err := handoffs.Take(tx, code, m.env.Now())
		if err != nil {
			return err
		}
		if issued.Host != host || nonce == "" || !token.Equal(issued.NonceHash, token.ShortHash(nonce)) {
			return store.Kept{Err: ErrBadCode}
		}
		if login, err = m.Find(tx.Reader, issued.SessionID); err != nil {
			return err
		}
		login.AsOf(issued.Strength)
		return tx.Throttles().Spend(m.env.Now(), completions(issued.Trip))
	})
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, ErrEnded) {
		err = ErrBadCode
	}
	if err != nil {
		return SiteCookie{}, err
	}
	return m.SiteCookie(login, host, address, limit)
}

// SiteCookie is a signed cookie and how to set it.
type SiteCookie struct {
	Value    string
	Domain   string        // empty for host-only
	Lifetime time.Duration // zero for as long as the browser is open
}

// SiteCookie signs a cookie for a host, or for its cookie domain if it has one.
func (m *Manager) SiteCookie(login *Login, host string, address netip.Addr, limit int) (cookie SiteCookie, err error) {
	now := m.env.Now()
	snapshot := m.env.Snapshot()
	lifetime := min(m.env.Settings.Session.CookieLifetime.Value(), login.ExpiresAt.Sub(now))
	claims := token.SiteClaims{
		Standard: token.NewStandard(login.UserID, host, now, now.Add(lifetime)),
		Session:  login.ID, SecondFactor: login.SecondFactor,
	}
	if m.env.Settings.Session.BindIP {
		claims.Network = clientaddr.Network(address).String()
	}
	if login.Remembered {
		cookie.Lifetime = lifetime
	}
	cookie.Domain = m.env.Settings.CookieDomain(host)
	if cookie.Domain == "" {
		cookie.Value, err = m.keys.Ring().Sign(token.Site, token.ES256, &claims)
		return cookie, err
	}
	// A verifier goes by the cookie alone, so that ends with the first of the memberships in it.
	claims.Audience, claims.Expires = "."+cookie.Domain, login.User.Capped(claims.Expires)
	cookie.Value, err = m.keys.Ring().SignDomainCookie(claims, ProfileOf(snapshot, login.User), min(limit, MaxCookie-len(cookie.Domain)))
	return cookie, err
}

// ProfileOf is what a domain cookie says of a user, if all of it fits.
func ProfileOf(snapshot *registry.Snapshot, user *store.User) token.Profile {
	who := snapshot.Subject(user)
	return token.Profile{
		Name: user.Name, Email: user.Email, Domain: user.Domain, DisplayName: user.DisplayName, Version: user.Version,
		Former: who.Former, Roles: who.Roles, Orgs: who.Orgs, Groups: snapshot.NamedFirst(who.Groups),
	}
}
