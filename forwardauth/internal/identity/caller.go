// Package identity finds who a credential stands for, and remembers the answer
// for as long as it holds.
//
// [Cache.Resolve] is the way in. On a miss it asks a [Loader]: [StoreLoader], or
// a verifier's, which has only the cookie to go on.
package identity

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/live"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/token"
)

// Kind is the kind of credential that a caller showed.
type Kind uint8

// The kinds of credential.
const (
	SiteCookie Kind = iota
	APIToken
	XToken
	AccessToken
	Certificate
	LoginCookie
)

func (k Kind) String() string {
	return [...]string{"site-cookie", "api-token", "x-token", "access-token", "certificate", "login-cookie"}[k]
}

// Channel is how a credential arrived, which limits what it may be.
type Channel byte

// The channels.
const (
	InCookie      Channel = iota // a site cookie
	AsToken                      // an API token, an X-Token or an access token
	AsCertificate                // the DER of a certificate whose key the client proved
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

// Caller is who a credential stands for. It is shared between requests: read it only.
//
// What every request reads comes first, to touch few cache lines.
type Caller struct {
	stamp      live.Stamp
	Expires    int64 // Unix seconds; 0 for never
	touchAt    atomic.Int64
	Audience   string // a host, ".domain" or an app
	Kind       Kind
	BoundToNet bool
	policy.Subject
	Headers Headers

	// Owner is the subject whose changes outdate this caller.
	Owner string
	// UserID is empty for an app that acts for itself.
	UserID string
	// RecordID is that of the session or the API token.
	RecordID string
	Hosts    []string // patterns to which an API token is held
	Network  netip.Prefix
	seenAt   atomic.Int64 // Unix milliseconds, like touchAt
	idle     time.Duration
}

// BindTo applies a site cookie's claims.
func (c *Caller) BindTo(claims *token.SiteClaims, bindIP bool) {
	c.Kind, c.Audience, c.Expires = SiteCookie, claims.Audience, claims.Expires
	// With bind_ip, a cookie that names no network matches no address.
	c.BoundToNet = bindIP || claims.Network != ""
	c.Network, _ = netip.ParsePrefix(claims.Network)
}

// GoodFor says why the credential does not count at a site. Domain is the
// host's cookie domain, if it has one.
func (c *Caller) GoodFor(site *policy.Site, host, domain string, address netip.Addr) error {
	good := true
	switch c.Kind {
	case SiteCookie:
		if c.BoundToNet && !c.Network.Contains(address) {
			return ErrAddress
		}
		shared, isShared := strings.CutPrefix(c.Audience, ".")
		good = c.Audience == host || isShared && shared == domain
	case APIToken:
		good = len(c.Hosts) == 0 || slices.ContainsFunc(c.Hosts, func(pattern string) bool { return policy.HostMatches(pattern, host) })
	case AccessToken:
		good = site != nil && slices.Contains(site.Apps, c.Audience)
	}
	if !good {
		return ErrElsewhere
	}
	return nil
}

// Identity spells the caller out for an application.
func (c *Caller) Identity(roles policy.Roles) *policy.Identity {
	within := roles.Rights(c.Roles)
	everywhere := within[""]
	delete(within, "")
	return &policy.Identity{
		ID: c.UserID, Name: c.Headers.Plain(UserHeader), Email: c.Headers.Plain(EmailHeader), DisplayName: c.Headers.Plain(NameHeader),
		Groups: append([]string{}, c.Groups...), Orgs: append([]string{}, c.Orgs...),
		Roles: everywhere.Roles, Permissions: everywhere.Permissions, Within: within,
	}
}
