package identity

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// An assertion is a signed JWT that tells an application who the caller is. It is replaced while it is still valid for
// a minute, to allow for the way to the application and for a clock that runs ahead there.
const (
	assertionLifetime    = 5 * time.Minute
	assertionReusePeriod = assertionLifetime - time.Minute
)

// assertionSigner is implemented by a [Loader] that holds a private key.
type assertionSigner interface {
	signAssertion(claims *token.AssertionClaims) (string, error)
}

func (l *StoreLoader) signAssertion(claims *token.AssertionClaims) (string, error) {
	return l.keys.Ring().Sign(token.Assertion, token.ES256, claims)
}

// assertionClaims returns the claims of the caller's assertion for a host. It takes them from the identity headers,
// which may have been truncated, so that the assertion and the headers always agree.
func (c *Caller) assertionClaims(host string, now time.Time) *token.AssertionClaims {
	claims := &token.AssertionClaims{
		Standard: token.NewStandard(c.UserID, host, now, now.Add(assertionLifetime)),
		Username: c.Headers.Plain(UserHeader),
		Email:    c.Headers.Plain(EmailHeader),
		Groups:   c.Headers.plainList(GroupsHeader),
		Roles:    c.Headers.plainList(RolesHeader),
	}
	if c.Expires != 0 {
		claims.Expires = min(claims.Expires, c.Expires)
	}
	claims.Incomplete = len(claims.Groups) < len(c.Groups) || len(claims.Roles) < len(c.globalRoles())
	return claims
}
