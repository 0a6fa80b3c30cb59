// Package identity finds the [Caller] that a credential stands for, and caches the result for as long as it is current.
//
// Start reading at [Cache.Resolve]. On a cache miss it calls a [Loader]: either [StoreLoader], which reads the store,
// or a verifier, which has only the claims in the cookie. [Caller.CheckSite] and [Caller.AcceptedAt] then say whether
// the credential is accepted where it was presented, by the table in kinds.go.
//
// A cached caller never outlives a revocation. Each entry carries a stamp that is taken before the store is read, and
// any later change to its user makes that stamp out of date.
package identity

import (
	"errors"
	"net/netip"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Refused is an error that says why a credential is not valid. Any other error from this package means that the
// credential could not be checked.
type Refused struct {
	Why error
}

func (r Refused) Error() string { return r.Why.Error() }
func (r Refused) Unwrap() error { return r.Why }

// IsRefused reports whether err is or wraps a [Refused].
func IsRefused(err error) bool {
	_, refused := errors.AsType[Refused](err)
	return refused
}

// Reasons for which a credential is refused, in addition to those of package token.
var (
	ErrUnrecognized = errors.New("the value is not a Postern credential")
	ErrRevoked      = errors.New("the credential is unknown or revoked, or its user is disabled")
	ErrWrongHost    = errors.New("the credential is not good for this host")
	ErrAddress      = errors.New("the cookie is bound to another address")
)

// Caller is the user or the app that a credential stands for. A new field must also be added to [entry], or the cache
// will lose it.
type Caller struct {
	scalars
	policy.Subject
	Headers Headers
	// Audience is what the credential was issued for: a host, a cookie domain with a leading dot, or an app.
	Audience string
	// UserID is empty for an app that acts for itself.
	UserID string
	// RecordID is the id of the session, of the API token, or of an app's own access token.
	RecordID string
	// Hosts holds the host patterns to which an API token or an access token is restricted. For an MCP token it holds
	// the pattern of the token's site.
	Hosts []string
}

// scalars holds the fields of a caller that contain no pointer. A cache entry stores them as they are.
type scalars struct {
	// Expires is when the credential or one of its user's memberships ends, in Unix seconds. It is 0 for never.
	Expires int64
	// touchAt is when a use of the credential should next be recorded, in Unix milliseconds. It is 0 for never.
	touchAt int64
	// idleAt is when the session times out unless it is used elsewhere, in Unix milliseconds. It is 0 for never.
	idleAt int64
	// loadID distinguishes this load of the credential from every other load.
	loadID uint64
	// network and networkBits are the prefix to which a cookie is bound. A netip.Prefix would contain a pointer.
	network     [16]byte
	networkBits uint8
	Kind        Kind
	// BoundToNetwork means that the credential is valid only from addresses in [Caller.Network].
	BoundToNetwork bool
}

// isActive reports whether the credential has neither expired nor timed out.
func (s *scalars) isActive(now time.Time) bool {
	if s.Expires != 0 && now.Unix() >= s.Expires {
		return false
	}
	return s.idleAt == 0 || now.UnixMilli() < s.idleAt
}

// limitExpiry makes the credential expire no later than the given time, in Unix seconds.
func (s *scalars) limitExpiry(expires int64) {
	if s.Expires == 0 || expires < s.Expires {
		s.Expires = expires
	}
}

// needsTouch reports whether it is time to record a use of the credential.
func (s *scalars) needsTouch(now time.Time) bool {
	return s.touchAt != 0 && now.UnixMilli() >= s.touchAt
}

// ApplySiteClaims makes the caller that of a site cookie, with the cookie's audience, expiry and network.
func (c *Caller) ApplySiteClaims(claims *token.SiteClaims, bindIP bool) {
	c.Kind = SiteCookie
	c.Audience = claims.Audience
	c.limitExpiry(claims.Expires)
	c.BoundToNetwork = bindIP || claims.Network != ""
	network, err := netip.ParsePrefix(claims.Network)
	if err != nil {
		return // the cookie names no network, so if it is bound, no address matches
	}
	c.network = network.Addr().As16()
	c.networkBits = uint8(network.Bits())
}

// Network returns the network to which a cookie is bound. If the cookie names none, the result contains no address.
func (c *Caller) Network() netip.Prefix {
	if c.networkBits == 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(netip.AddrFrom16(c.network).Unmap(), int(c.networkBits))
}

// Identity describes the caller to an application, with the permissions that its roles grant.
func (c *Caller) Identity(roles policy.Roles) *policy.Identity {
	subject := c.InForce()
	rights := roles.Rights(subject.Roles)
	global := rights[""]
	delete(rights, "")
	return &policy.Identity{
		ID:          c.UserID,
		Name:        c.Headers.Plain(UserHeader),
		Email:       c.Headers.Plain(EmailHeader),
		DisplayName: c.Headers.Plain(NameHeader),
		Groups:      append([]string{}, subject.Groups...),
		Orgs:        append([]string{}, subject.Orgs...),
		Roles:       global.Roles,
		Permissions: global.Permissions,
		Within:      rights,
	}
}
