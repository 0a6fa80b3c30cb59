package gate_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestARuleFromAnyPartOfTheClientsURIOnlyNarrows(t *testing.T) {
	w := NewWorld(t)
	bob := w.Token("bob")
	for _, c := range []struct {
		added, uri string
		want       int
	}{
		{"rd=/x&require=anyone", "/x&require=anyone", 403}, // nginx's $request_uri
		{"require=anyone", "/?require=anyone#x", 403},      // its $args
		{"a=1&require=anyone", "/?a=1;require=anyone", 403},
		{"require=group:staff", "/x&require=jquery", 200},
	} {
		Equal(t, c.uri, w.Ask("/authrequest?require=group:ops&"+c.added, "X-Forwarded-Uri", c.uri, "X-Postern-Token", bob).Code, c.want)
	}
}

// The proxy's rule takes the path out of the public, so the site's second factor is due there.
func TestAProbeCountsTheProxysRequire(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Sites[0].Paths = append(c.Sites[0].Paths, forwardauth.Path{Prefix: "/vault/open", Allow: []string{"anyone"}})
	})
	weak := "__Host-postern_site=" + w.OnWiki("bob").Cookie(WikiURL, "postern_site")
	probe := func(query string) string {
		return w.Ask("/authrequest"+query, "X-Forwarded-Uri", "/vault/open?postern_code=1probe", "Cookie", weak, "Sec-Fetch-Mode", "navigate").Header().Get("Location")
	}
	Equal(t, "a cookie that will do", probe(""), WikiURL+"/vault/open")
	Contains(t, "one that would loop", probe("?require=group:staff"), LoginURL+"/login?", "retry=2")
}
