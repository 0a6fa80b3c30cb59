package identity

import (
	"net/url"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// An assertion is replaced while it still has a minute left, for the way to the
// application and for a clock that runs ahead there.
const (
	assertionLifetime = 5 * time.Minute
	assertionReuse    = assertionLifetime - time.Minute
)

// asserter is a [Loader] that holds a private key.
type asserter interface {
	assert(claims *token.AssertionClaims) (string, error)
}

func (l *StoreLoader) assert(claims *token.AssertionClaims) (string, error) {
	return l.keys.Ring().Sign(token.Assertion, token.ES256, claims)
}

// assertionClaims reads the headers, so that an application is never told two things.
func (c *Caller) assertionClaims(host string, now time.Time) *token.AssertionClaims {
	h := &c.Headers
	claims := &token.AssertionClaims{
		Standard: token.NewStandard(c.UserID, host, now, now.Add(assertionLifetime)),
		Username: h.Plain(UserHeader), Email: h.Plain(EmailHeader), Groups: h.plainList(GroupsHeader), Roles: h.plainList(RolesHeader),
	}
	if c.Expires != 0 {
		claims.Expires = min(claims.Expires, c.Expires)
	}
	claims.Incomplete = len(claims.Groups) < len(c.Groups) || len(claims.Roles) < len(c.rolesEverywhere())
	return claims
}

func (h *Headers) plainList(position int) []string {
	items := []string{}
	for item := range strings.FieldsFuncSeq(h[position], func(r rune) bool { return r == ',' }) {
		plain, _ := url.PathUnescape(item)
		items = append(items, plain)
	}
	return items
}
