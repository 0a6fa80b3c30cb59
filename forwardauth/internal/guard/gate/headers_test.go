package gate_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func everyField(c *forwardauth.Config) {
	c.Sites[0].Headers = map[string]string{"X-WEBAUTH-USER": "user", "X-Id": "id", "X-Email": "email", "X-Name": "name", "X-Groups": "groups", "X-Roles": "roles"}
}

func TestASitesOwnHeaders(t *testing.T) {
	w := NewWorld(t, everyField, SharedDomain)
	b := w.OnWiki("alice")
	want := map[string]string{
		"X-Webauth-User": "alice", "X-Id": b.Fetch("/api/me").Field("id"), "X-Email": "alice@example.com", "X-Name": "Alice %C3%96", "X-Groups": "staff", "X-Roles": "admin",
	}
	known := b.Fetch(WikiURL).Expect(200)
	nobody := w.Browser().Fetch(WikiURL + "/feed").Expect(200)
	elsewhere := b.Open(OtherURL).Expect(200)
	w.Verifier(everyField)
	verified := b.Fetch(WikiURL).Expect(200)
	for name, value := range want {
		Equal(t, name, [][]string{known.Header[name], verified.Header[name], nobody.Header[name], elsewhere.Header[name]}, [][]string{{value}, {value}, {""}, nil})
	}
	Equal(t, "an assertion that nobody asked for", known.Header["Remote-Assertion"], nil)
}

func TestMiddlewareRemovesEverySpellingOfASitesHeaders(t *testing.T) {
	w := NewWorld(t, everyField, signed)
	for user, secret := range map[string]string{"": "", "bob": w.Token("bob")} {
		request := httptest.NewRequest("GET", WikiURL+"/feed", nil)
		request.Header = http.Header{"X-Postern-Token": {secret}, "Connection": {"close, x_webauth-user ,Remote-Assertion"}, "X-Webauth-Users": {"kept"}}
		for _, name := range []string{"X-Webauth-User", "x-webauth-user", "X_WEBAUTH_USER", "X.Webauth~User", "X_id", "Remote-Assertion", "remote_assertion"} {
			request.Header[name] = []string{"forged", "forged"}
		}
		request.Trailer = http.Header{"X_webauth_user": nil}
		seen, _ := w.Guarded(request)
		Lacks(t, "the request", fmt.Sprint(seen.Header), "forged")
		Equal(t, "the rest", fmt.Sprint(seen.Header["X-Webauth-User"], seen.Header["Connection"], seen.Header["X-Webauth-Users"], len(seen.Trailer)), "["+user+"] [close] [kept] 0")
		Equal(t, "it has an assertion", seen.Header.Get("Remote-Assertion") != "", user != "")
	}
	request := httptest.NewRequest("GET", OtherURL+"/", nil)
	request.Header = http.Header{"X-Postern-Token": {w.Token("bob")}, "Remote-Assertion": {"forged"}}
	seen, _ := w.Guarded(request)
	Equal(t, "at a site without assertions", seen.Header["Remote-Assertion"], nil)
}

func TestASitesHeadersFitOrDeny(t *testing.T) {
	w := NewWorld(t, everyField, signed, func(c *forwardauth.Config) {
		c.Sites[1].Headers = map[string]string{}
		for i := range 16 {
			c.Sites[1].Headers[fmt.Sprint("X-Name-", i)] = "name"
		}
	})
	secret := w.Token("bob")
	for _, count := range []int{1, 50, 70, 400} {
		groups := []string{"staff"}
		for i := range count {
			groups = append(groups, fmt.Sprintf("group-%07d", i))
		}
		w.Change("bob", forwardauth.UserChange{Groups: groups})
		for range 2 { // made, then remembered
			got := w.Ask("/authrequest", "X-Postern-Token", secret).Header()
			sent := strings.Split(got.Get("Remote-Groups"), ",")
			claims := ClaimsOf(t, got.Get("Remote-Assertion"))
			Equal(t, "within 4 KB", HeaderSize(got) <= 4096, true)
			Equal(t, "the copies", []string{got.Get("X-Groups"), fmt.Sprint(claims["groups"])}, []string{got.Get("Remote-Groups"), fmt.Sprint(sent)})
			Equal(t, "cut, and marked so", []bool{len(sent) < len(groups), claims["incomplete"] == true}, []bool{count > 50, count > 50})
			Contains(t, "the groups", got.Get("Remote-Groups"), "staff")
		}
	}
	w.ExpectLog("some groups do not fit beside")

	w.Change("bob", forwardauth.UserChange{DisplayName: new(strings.Repeat("ö", 100))})
	for _, mode := range []string{"navigate", "cors"} {
		got := w.Browser().Fetch(OtherURL, "X-Postern-Token", secret, "Sec-Fetch-Mode", mode).Expect(403, "would exceed 4 KB")
		Equal(t, "headers of a denial", got.Header["X-Name-0"], nil)
	}
	w.ExpectLog("would exceed 4 KB")
}

func TestStoredSiteKeepsItsHeaders(t *testing.T) {
	w := NewWorld(t)
	const site, form = "/api/sites/git.example.com", LoginURL + "/admin/sites/git.example.com"
	stored := func() string {
		got := w.Administer("200 GET " + site).JSON()
		return fmt.Sprintf("%v %v %v", got["basic"], got["assertion"], got["headers"])
	}
	w.Administer("201 PUT "+site+` {"allow": ["signed-in"], "basic": true, "assertion": true, "headers": {"X-A": "user", "X-B": "id"}}`,
		"400 POST "+site+` {"headers": {"Cookie": "user"}}`, "200 POST "+site+` {"preflight": true}`)
	b := w.SignedIn("alice")
	b.Open(form).Submit("Save").Expect(200)
	Equal(t, "saved as it was", stored(), "true true map[X-A:user X-B:id]")
	for text, want := range map[string]string{"Host: user": "frames the message", "X-A: user\nX-A: id": "write one of", "X-A user": "letters, digits"} {
		b.Open(form).Submit("Save", "headers", text).Expect(400, want, text[:4])
	}
	secret := w.Token("bob")
	b.Fetch("https://git.example.com", "X-Postern-Token", secret).Expect(200)
	b.Open(form).Submit("Save", "headers", " X-C :email\r\n\r\n").Expect(200)
	Equal(t, "edited", stored(), "true true map[X-C:email]")
	got := b.Fetch("https://git.example.com", "X-Postern-Token", secret).Header
	Equal(t, "in force", got.Get("X-A")+got.Get("X-C"), "bob+x@example.com")
	w.Administer("200 POST " + site + ` {"headers": {}, "basic": false, "assertion": false}`)
	Equal(t, "removed", stored(), "<nil> <nil> <nil>")
}
