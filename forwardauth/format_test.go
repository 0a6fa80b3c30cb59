package forwardauth_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// migrateToFormat99 does what every later migration does, and returns how to undo it.
func migrateToFormat99(w *World) (undo func()) {
	w.Helper()
	db := w.DB()
	_, err := db.Exec("INSERT INTO goose_db_version (version_id, is_applied) VALUES (99, true)")
	Must(w, err)
	return func() {
		_, err := db.Exec("DELETE FROM goose_db_version WHERE version_id = 99")
		Must(w, err)
	}
}

func TestAReplicaStopsAtANewerFormat(t *testing.T) {
	t.Parallel()
	w := NewWorld(t, WithMCP, NewFakeProvider(t).As("work", Provisions), func(c *forwardauth.Config) {
		c.OutageGrace = forwardauth.Duration(time.Hour)
	})
	bob := w.OnWiki("bob")
	admin := w.Token("alice")
	tokens := bob.OAuthTokens("openid")
	serviceToken := bob.ServiceLogin()
	w.API(admin, "GET /api/users", "").Expect(200)

	undo := migrateToFormat99(w)
	if err := w.CatchUp(t.Context()); err == nil {
		t.Fatal("the poll did not notice the newer format")
	}
	for _, answer := range []*Answer{
		bob.Fetch(WikiURL),
		w.Browser().Fetch(WikiURL + "/feed"),
		bob.Fetch("/"),
		bob.Fetch("/account"),
		bob.Fetch("/api/me"),
		bob.Step("/login?url=" + WikiURL),
		bob.Step(AuthURL()),
		w.Browser().Guess("bob", GoodPassword),
		w.Browser().Step("/login/work"),
		w.API(admin, "GET /api/users", ""),
		w.API(admin, "PUT /api/users/late", "{}"),
		w.API(tokens.Field("access_token"), "GET /userinfo", ""),
		w.API("", "POST /mcp/register", `{"redirect_uris": ["`+MCPCallback+`"]}`),
		w.Refresh(tokens.Field("refresh_token")),
		w.AsClient("/token", "grant_type", "client_credentials"),
		w.AsClient("/introspect", "token", tokens.Field("access_token")),
		w.Verify("serviceToken", serviceToken),
		w.SCIM("work").Call("GET /Users", ""),
	} {
		answer.Expect(503)
	}
	seen, status := w.Guarded(httptest.NewRequest(http.MethodGet, WikiURL+"/feed", nil))
	Equal(t, "the middleware let the request through", seen != nil, false)
	Equal(t, "the middleware's status", status, 503)
	w.Browser().Fetch("/readyz").Expect(503, "format 99, from a newer Postern", "upgrade Postern")
	w.Browser().Fetch("/healthz").Expect(200)
	const stopped = "this replica has stopped serving: the store has format 99"
	Eventually(t, "the log line", func() bool { return strings.Contains(w.LogText(), stopped) })
	Lacks(t, "the log", w.LogText(), "unreachable")

	undo()
	Must(t, w.CatchUp(t.Context()))
	bob.Fetch(WikiURL).Expect(200, "hello bob")
	w.API(admin, "GET /api/users/late", "").Expect(404)
	Eventually(t, "the second log line", func() bool { return strings.Contains(w.LogText(), "this replica serves again") })
	Equal(t, "lines about the stop", strings.Count(w.LogText(), stopped), 1)
}

func TestAVerifierStopsWithTheReplicaThatItFollows(t *testing.T) {
	t.Parallel()
	const wiki = "http://wiki.lab.localhost"
	server := httptest.NewUnstartedServer(nil)
	t.Cleanup(server.Close)
	inLab := func(c *forwardauth.Config) {
		c.URL = "http://" + strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "login.lab.localhost", 1)
		c.CookieDomains = []string{"lab.localhost"}
		c.Sites = []forwardauth.Site{{Host: "wiki.lab.localhost", Allow: []string{"group:staff"}}}
	}
	w := NewWorld(t, inLab)
	server.Config.Handler = w.Handler
	server.Start()
	verifier := w.Verifier(inLab, func(c *forwardauth.Config) {
		c.Verifier.Follow = true
		c.Verifier.MaxStale = forwardauth.Duration(time.Hour)
	})
	Must(t, verifier.CatchUp(t.Context()))
	bob := w.Browser()
	bob.Open(wiki).SignIn("bob").Expect(200, "hello bob")

	migrateToFormat99(w)
	if err := w.CatchUp(t.Context()); err == nil {
		t.Fatal("the poll did not notice the newer format")
	}
	err := verifier.CatchUp(t.Context())
	if err == nil {
		t.Fatal("the verifier was given a list")
	}
	Contains(t, "the verifier's error", err.Error(), "a newer Postern has migrated its store")
	bob.Fetch(wiki).Expect(503)
}
