// Package identity finds who a credential stands for, and remembers the answer
// for as long as it holds.
//
// [Cache.Resolve] is the way in. On a miss it asks a [Loader]: [StoreLoader], or
// a verifier's, which has only the cookie to go on. The table in kinds.go says where
// each [Kind] of credential is accepted.
package identity

import (
	"errors"
	"net/netip"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Refused is an error that says why a credential does not count. Any other
// error from this package means that it cannot tell.
type Refused struct{ Why error }

func (r Refused) Error() string { return r.Why.Error() }
func (r Refused) Unwrap() error { return r.Why }

// IsRefused reports whether err is a [Refused].
func IsRefused(err error) bool {
	_, refused := errors.AsType[Refused](err)
	return refused
}

// Why a credential is refused, beyond the reasons of package token.
var (
	ErrNotOurs   = errors.New("the value is not a Postern credential")
	ErrRevoked   = errors.New("the credential is unknown or revoked, or its user is disabled")
	ErrElsewhere = errors.New("the credential is not good for this host")
	ErrAddress   = errors.New("the cookie is bound to another address")
)

// Caller is who a credential stands for. A new field needs a place in [entry].
type Caller struct {
	facts
	policy.Subject
	Headers  Headers
	Audience string // a host, ".domain" or an app
	// UserID is empty for an app that acts for itself.
	UserID string
	// RecordID is that of the session, the API token or an app's own access token.
	RecordID string
	Hosts    []string // patterns to which an API token or an access token is held, or that of an MCP token's site
}

// facts is the part of a caller that holds no pointer.
type facts struct {
	Expires int64 // when the credential or one of its user's memberships ends, in Unix seconds; 0 for never
	// In Unix milliseconds, and 0 for never: when a use is next worth recording,
	// and when the session goes idle unless it is used elsewhere.
	touchAt, idleAt int64
	load            uint64 // tells this reading of the credential from every other
	network         [16]byte
	networkBits     uint8
	Kind            Kind
	BoundToNet      bool
}

func (f *facts) isLive(now time.Time) bool {
	return (f.Expires == 0 || now.Unix() < f.Expires) && (f.idleAt == 0 || now.UnixMilli() < f.idleAt)
}

func (f *facts) endBy(expires int64) {
	if f.Expires == 0 || expires < f.Expires {
		f.Expires = expires
	}
}

func (f *facts) isDue(now time.Time) bool { return f.touchAt != 0 && now.UnixMilli() >= f.touchAt }

// BindTo applies a site cookie's claims.
func (c *Caller) BindTo(claims *token.SiteClaims, bindIP bool) {
	c.Kind = SiteCookie
	c.Audience = claims.Audience
	c.endBy(claims.Expires)
	c.BoundToNet = bindIP || claims.Network != ""
	if network, err := netip.ParsePrefix(claims.Network); err == nil {
		c.network, c.networkBits = network.Addr().As16(), uint8(network.Bits())
	}
}

// Network is that to which a cookie is bound. If the cookie names none, it holds no address.
func (c *Caller) Network() netip.Prefix {
	if c.networkBits == 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(netip.AddrFrom16(c.network).Unmap(), int(c.networkBits))
}

// Identity spells the caller out for an application.
func (c *Caller) Identity(roles policy.Roles) *policy.Identity {
	who := c.InForce()
	within := roles.Rights(who.Roles)
	everywhere := within[""]
	delete(within, "")
	return &policy.Identity{
		ID: c.UserID, Name: c.Headers.Plain(UserHeader), Email: c.Headers.Plain(EmailHeader), DisplayName: c.Headers.Plain(NameHeader),
		Groups: append([]string{}, who.Groups...), Orgs: append([]string{}, who.Orgs...),
		Roles: everywhere.Roles, Permissions: everywhere.Permissions, Within: within,
	}
}
