package session

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
)

// MaxCookie bounds a site cookie's value so that, with its name and attributes,
// it stays under 2 KB.
const MaxCookie = 1900

const codeLifetime = time.Minute

// ErrBadCode means that a hand-off code is unknown, used, late or someone else's.
var ErrBadCode = errors.New("the hand-off code is not valid for this host and browser")

type handoff struct {
	SessionID string `json:"session_id"`
	Host      string `json:"host"`
	NonceHash string `json:"nonce_hash"`
}

const handoffs store.Ticket[handoff] = "hand-off"

// CodeRation bounds the one-use codes, of any protocol, that a session can ask for.
func CodeRation(login *Login) store.Bucket {
	return store.Bucket{Name: "codes " + login.ID, Burst: 600, Refill: 100 * time.Millisecond}
}

// IssueCode makes a code that carries a login to the browser that holds a nonce, on one host.
func (m *Manager) IssueCode(ctx context.Context, login *Login, host, nonceHash string) (string, error) {
	code := token.Random()
	return code, m.Update(ctx, func(tx *store.Tx) error {
		if err := m.Ration(tx, CodeRation(login)); err != nil {
			return err
		}
		return handoffs.Put(tx, code, login.UserID, handoff{login.ID, host, nonceHash}, m.Now().Add(codeLifetime))
	})
}

// Redeem spends a code and returns a site cookie of at most limit bytes.
func (m *Manager) Redeem(ctx context.Context, code, host, nonce string, address netip.Addr, limit int) (SiteCookie, error) {
	// Look first, so that made-up codes never queue for the write lock.
	if exists, err := handoffs.Exists(m.Store.Read(ctx), code, m.Now()); !exists {
		if err == nil {
			err = ErrBadCode
		}
		return SiteCookie{}, err
	}
	var login *Login
	err := m.Update(ctx, func(tx *store.Tx) error {
		issued, err := handoffs.Take(tx, code, m.Now())
		if err != nil {
			return err
		}
		if issued.Host != host || nonce == "" || !token.Equal(issued.NonceHash, token.ShortHash(nonce)) {
			return core.Kept{Err: ErrBadCode}
		}
		login, err = m.Find(tx.Reader, issued.SessionID)
		return err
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
	now, snapshot := m.Now(), m.Snapshot()
	lifetime := min(m.Settings.Session.CookieLifetime.Value(), login.ExpiresAt.Sub(now))
	claims := token.SiteClaims{
		Standard: token.NewStandard(login.UserID, host, now, now.Add(lifetime)),
		Session:  login.ID, SecondFactor: login.SecondFactor,
	}
	if m.Settings.Session.BindIP {
		claims.Network = core.NetworkOf(address).String()
	}
	if login.Remembered {
		cookie.Lifetime = lifetime
	}
	if cookie.Domain = m.Settings.CookieDomain(host); cookie.Domain == "" {
		cookie.Value, err = snapshot.Ring.Sign(token.Site, token.ES256, &claims)
		return cookie, err
	}
	user, who := login.User, snapshot.Subject(login.User)
	claims.Audience = "." + cookie.Domain
	cookie.Value, err = snapshot.Ring.SignDomainCookie(claims, token.Profile{
		Name: user.Name, Email: user.Email, Domain: user.Domain, DisplayName: user.DisplayName, Version: user.Version,
		Roles: who.Roles, Orgs: who.Orgs, Groups: snapshot.NamedFirst(user.Names(policy.Group)),
	}, min(limit, MaxCookie-len(cookie.Domain)))
	return cookie, err
}
