package gate_test

import (
	"context"
	"encoding/base64"
	"net/http/httptest"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func basicAuth(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }

func TestOnlyAnAPITokenIsABasicPassword(t *testing.T) {
	w := NewWorld(t)
	secret := w.Token("bob")
	for authorization, user := range map[string]string{
		basicAuth("bob:" + secret): "bob", basicAuth("alice:" + secret): "bob", basicAuth(":" + secret): "bob", "bASIC  " + basicAuth("x:" + secret)[6:]: "bob",
		basicAuth("bob:" + GoodPassword): "", basicAuth("bob:" + secret + "x"): "", basicAuth(secret): "", basicAuth(secret + ":"): "",
		basicAuth("bob:" + w.Token("bob", "notes.other.test")): "", basicAuth("bob:" + w.OnWiki("bob").Cookie(WikiURL, "postern_site")): "",
		basicAuth("bob:"+secret) + "!": "", "Basic " + secret: "", "Basic": "",
	} {
		got := w.Ask("/authrequest", "Authorization", authorization)
		Equal(t, authorization, []any{got.Code == 200, got.Header().Get("Remote-User")}, []any{user != "", user})
	}
	w.Browser().Fetch("/api/tokens", "Authorization", basicAuth("bob:"+secret)).Expect(401)
	Lacks(t, "the log", w.LogText(), secret, basicAuth("bob:" + secret)[6:], GoodPassword)

	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		return admin.ChangeUser(ctx, "bob", forwardauth.UserChange{Disabled: new(true)})
	})
	Equal(t, "once disabled", w.Ask("/authrequest", "Authorization", basicAuth("bob:"+secret)).Code, 401)
}

func TestWhoIsAskedForBasic(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Sites[0].Basic = true })
	const basic, bearer, login = `Basic realm="postern"`, `Bearer realm="postern"`, ""
	for name, c := range map[string]struct {
		challenge string
		headers   []string
	}{
		"git":                       {basic, []string{"Accept", "*/*"}},
		"a wrong password":          {basic, []string{"Authorization", basicAuth("bob:" + GoodPassword)}},
		"WebDAV that accepts HTML":  {basic, []string{"X-Forwarded-Method", "PROPFIND", "Accept", "text/html"}},
		"a page's script":           {bearer, []string{"Sec-Fetch-Mode", "cors"}},
		"another site":              {bearer, []string{"X-Forwarded-Host", "notes.other.test"}},
		"a browser":                 {login, []string{"Sec-Fetch-Mode", "navigate"}},
		"an old browser, by a form": {login, []string{"X-Forwarded-Method", "POST", "Accept", "text/html"}},
	} {
		got := w.Ask("/authrequest", c.headers...)
		Equal(t, name, []any{got.Code, got.Header().Get("WWW-Authenticate"), got.Header().Get("Location") != ""}, []any{401, c.challenge, c.challenge == login})
	}
}

func TestAnApplicationKeepsItsOwnBasic(t *testing.T) {
	w := NewWorld(t)
	secret := w.Token("bob")
	request := httptest.NewRequest("GET", WikiURL+"/", nil)
	request.Header["Authorization"] = []string{basicAuth("app:own"), basicAuth("kim:" + secret)}
	request.Header.Set("X-Postern-Token", secret)
	seen, _ := w.Guarded(request)
	Equal(t, "what it got", seen.Header["Authorization"], []string{basicAuth("app:own")})
}
