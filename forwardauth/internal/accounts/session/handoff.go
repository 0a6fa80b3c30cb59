package session

import (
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

// MaxCookie limits the value of a site cookie so that, with its name and attributes, the cookie stays under 2 KB.
const MaxCookie = 1900

// codeLifetime is how long a hand-off code is valid.
const codeLifetime = time.Minute

var (
	// ErrBadCode means that a hand-off code is unknown, used or expired, or was issued for another host or browser.
	ErrBadCode = errors.New("the hand-off code is not valid for this host and browser")
	// ErrLooping means that a browser keeps coming back for a cookie that it was just given.
	ErrLooping = errors.New("the same hand-off was completed several times in a few seconds")
)

// handoff is what a hand-off code stands for.
type handoff struct {
	SessionID string `json:"session_id"`
	Host      string `json:"host"`
	NonceHash string `json:"nonce_hash"`
	LoopKey   string `json:"trip"` // see loopKey
	Strength
}

const handoffs store.Ticket[handoff] = "hand-off"

// CodeRateLimit returns the bucket that limits how many one-time codes, of any protocol, a session can request.
func CodeRateLimit(login *Login) store.Bucket {
	return store.Bucket{Name: "codes " + login.ID, Burst: 600, Refill: 100 * time.Millisecond}
}

// loopKey is the same for all hand-offs of one login to one URL in one browser.
func loopKey(login *Login, target weburl.URL, nonceHash string) string {
	return token.Hash(login.SecretHash + nonceHash + target.String())
}

// completedHandoffs returns the bucket that counts the cookies issued for one loop key. A browser gives up after 20
// redirects without a useful message, so the bucket is small enough to detect a loop well before that.
func completedHandoffs(key string) store.Bucket {
	return store.Bucket{Name: "trip " + key, Burst: 2, Refill: 10 * time.Second}
}

// checkLimits returns [ErrLooping] if the loop bucket is empty, and otherwise charges the session's rate limit for codes.
func (m *Manager) checkLimits(tx *store.Tx, login *Login, loopBucket store.Bucket) error {
	wait, err := tx.Throttles().Wait(m.env.Now(), loopBucket)
	if err != nil {
		return err
	}
	if wait > 0 {
		return ErrLooping
	}
	return m.limits.Consume(tx, CodeRateLimit(login))
}

// IssueCode returns a hand-off code. Only the browser that holds the nonce can redeem it, and only at the target's host.
func (m *Manager) IssueCode(ctx context.Context, login *Login, target weburl.URL, nonceHash string) (string, error) {
	code := token.Random()
	issued := handoff{
		SessionID: login.ID,
		Host:      target.Host,
		NonceHash: nonceHash,
		LoopKey:   loopKey(login, target, nonceHash),
		Strength:  login.Strength(),
	}
	err := m.store.UpdateIn(ctx, store.UserScope(login.UserID), func(tx *store.Tx) error {
		if err := m.checkLimits(tx, login, completedHandoffs(issued.LoopKey)); err != nil {
			return err
		}
		return handoffs.Put(tx, code, login.UserID, issued, m.env.Now().Add(codeLifetime))
	})
	if err != nil {
		return "", err
	}
	return code, nil
}

// CountSharedHandoff counts a hand-off that needs no code, because the login host sets the domain cookie itself.
func (m *Manager) CountSharedHandoff(ctx context.Context, login *Login, target weburl.URL) error {
	return m.countRedirect(ctx, login, completedHandoffs(loopKey(login, target, "")))
}

// CountLoopCheck counts a redirect to a site that tests whether the browser is in a loop. The limit is generous,
// because with a working site each check is a separate tab.
func (m *Manager) CountLoopCheck(ctx context.Context, login *Login, target weburl.URL) error {
	bucket := store.Bucket{Name: "probe " + login.SecretHash + target.String(), Burst: 100, Refill: time.Second}
	return m.countRedirect(ctx, login, bucket)
}

// CountLink counts a visit to the login page that no site is known to have started. It allows the given number of
// repeats in quick succession.
func (m *Manager) CountLink(ctx context.Context, login *Login, target weburl.URL, repeats int) error {
	bucket := store.Bucket{Name: "link " + login.SecretHash + target.String(), Burst: repeats, Refill: 5 * time.Second}
	return m.countRedirect(ctx, login, bucket)
}

// countRedirect charges one redirect to a loop bucket. It returns [ErrLooping] if the bucket is empty.
func (m *Manager) countRedirect(ctx context.Context, login *Login, loopBucket store.Bucket) error {
	return m.store.UpdateIn(ctx, store.UserScope(login.UserID), func(tx *store.Tx) error {
		if err := m.checkLimits(tx, login, loopBucket); err != nil {
			return err
		}
		return tx.Throttles().Spend(m.env.Now(), loopBucket)
	})
}

// Redeem uses up a hand-off code, and returns a site cookie of at most limit bytes. It returns [ErrBadCode] unless the
// code was issued for this host and nonce and its session is still active.
func (m *Manager) Redeem(ctx context.Context, code, host, nonce string, address netip.Addr, limit int) (SiteCookie, error) {
	scope, err := handoffs.Scope(m.store.Read(ctx), code, m.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		return SiteCookie{}, ErrBadCode
	}
	if err != nil {
		return SiteCookie{}, err
	}
	var login *Login
	err = m.store.UpdateIn(ctx, scope, func(tx *store.Tx) error {
		var err error
		login, err = m.takeCode(tx, code, host, nonce)
		return err
	})
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, ErrEnded) {
		return SiteCookie{}, ErrBadCode
	}
	if err != nil {
		return SiteCookie{}, err
	}
	return m.SiteCookie(login, host, address, limit)
}

// takeCode deletes a hand-off code, and returns its login with the strength that it had when the code was issued.
func (m *Manager) takeCode(tx *store.Tx, code, host, nonce string) (*Login, error) {
	issued, err := handoffs.Take(tx, code, m.env.Now())
	if err != nil {
		return nil, err
	}
	if issued.Host != host || nonce == "" || !token.Equal(issued.NonceHash, token.ShortHash(nonce)) {
		// The deletion is committed, so a code that reached the wrong host or browser cannot be tried again.
		return nil, store.CommitAnyway{Err: ErrBadCode}
	}
	login, err := m.Find(tx.Reader, issued.SessionID)
	if err != nil {
		return nil, err
	}
	login.RestoreStrength(issued.Strength)
	if err := tx.Throttles().Spend(m.env.Now(), completedHandoffs(issued.LoopKey)); err != nil {
		return nil, err
	}
	return login, nil
}

// SiteCookie is the signed value of a site cookie, and the attributes with which to set it.
type SiteCookie struct {
	Value    string
	Domain   string        // empty for a host-only cookie
	Lifetime time.Duration // zero for a cookie that lasts until the browser is closed
}

// SiteCookie signs a cookie for a host or, if the host has a cookie domain, for that domain. A domain cookie carries as
// much of the user's profile as fits in limit bytes.
func (m *Manager) SiteCookie(login *Login, host string, address netip.Addr, limit int) (SiteCookie, error) {
	now := m.env.Now()
	lifetime := min(m.env.Settings.Session.CookieLifetime.Value(), login.ExpiresAt.Sub(now))
	claims := token.SiteClaims{
		Standard:     token.NewStandard(login.UserID, host, now, now.Add(lifetime)),
		Session:      login.ID,
		SecondFactor: login.SecondFactor,
	}
	if m.env.Settings.Session.BindIP {
		claims.Network = clientaddr.Network(address).String()
	}
	cookie := SiteCookie{Domain: m.env.Settings.CookieDomain(host)}
	if login.Remembered {
		cookie.Lifetime = lifetime
	}

	var err error
	if cookie.Domain == "" {
		cookie.Value, err = m.keys.Ring().Sign(token.Site, token.ES256, &claims)
	} else {
		claims.Audience = "." + cookie.Domain
		// A verifier relies on the cookie alone, so the cookie must expire when the first of its memberships ends.
		claims.Expires = login.User.CapExpiry(claims.Expires)
		profile := ProfileOf(m.env.Snapshot(), login.User)
		cookie.Value, err = m.keys.Ring().SignDomainCookie(claims, profile, min(limit, MaxCookie-len(cookie.Domain)))
	}
	if err != nil {
		return SiteCookie{}, err
	}
	return cookie, nil
}

// ProfileOf returns the full profile that a domain cookie carries for a user, before any of it is cut to fit.
func ProfileOf(snapshot *registry.Snapshot, user *store.User) token.Profile {
	subject := snapshot.Subject(user)
	return token.Profile{
		Name:        user.Name,
		Email:       user.Email,
		Domain:      user.Domain,
		DisplayName: user.DisplayName,
		Version:     user.Version,
		Former:      subject.Former,
		Roles:       subject.Roles,
		Orgs:        subject.Orgs,
		Groups:      snapshot.ReferencedFirst(subject.Groups),
	}
}
