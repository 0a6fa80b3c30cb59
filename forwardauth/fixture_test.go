package forwardauth_test

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"flag"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/forwardauth"
)

var newFixture = flag.String("new-fixture", "", "write a fixture of today's format to this directory")

// fixture is what a user of some release holds, beside its data directory.
type fixture struct {
	Clock                                                 int64
	LoginCookie, SiteCookie, EndedCookie, ProviderCookie  string
	APIToken, RefreshToken, ServiceToken, StoredAppSecret string
	TOTPSecret, RecoveryCode, PasswordLink                string
	PasskeyID, PasskeyHandle, PasskeyKey                  []byte
}

func fixtureConfig(dir, issuer string) forwardauth.Config {
	config := baseConfig()
	config.DataDir, config.Notify.Webhook = dir, issuer
	config.Providers = []forwardauth.Provider{{Name: "work", Issuer: issuer, ClientID: "postern", ClientSecret: "fake-client-secret", Allow: []string{"anyone"}}}
	return config
}

// TestEveryReleasedFormatOpens opens each data directory in testdata/formats. A
// fixture never changes: a release with a new format adds one, with
//
//	go test ./forwardauth -run TestWriteFixture -new-fixture testdata/formats/N
func TestEveryReleasedFormatOpens(t *testing.T) {
	sources, _ := filepath.Glob("testdata/formats/*")
	migrations, _ := filepath.Glob("internal/state/store/migrations/*.sql")
	if len(sources) != len(migrations) {
		t.Fatalf("%d formats have %d fixtures", len(migrations), len(sources))
	}
	for _, source := range sources {
		t.Run(filepath.Base(source), func(t *testing.T) {
			dir, held := t.TempDir(), fixture{}
			must(t, os.CopyFS(dir, os.DirFS(source)))
			must(t, json.Unmarshal(readFile(t, dir, "held.json"), &held))
			unpacked, err := gzip.NewReader(bytes.NewReader(readFile(t, dir, "postern.db.gz")))
			must(t, err)
			database, err := io.ReadAll(unpacked)
			must(t, err, os.WriteFile(filepath.Join(dir, "postern.db"), database, 0o600))
			clock, hook := new(atomic.Int64), newInbox(t, func(http.ResponseWriter, *http.Request) {})
			clock.Store(held.Clock)
			w := startWorld(t, fixtureConfig(dir, hook.URL), clock)

			contains(t, "the outbox", hook.await(t, 1)[0], `"user":"late"`)
			w.browser().fetch(wikiURL+"/vault", "Cookie", "__Host-postern_site="+held.SiteCookie).expect(200, "hello bob")
			w.browser().fetch(wikiURL, "Cookie", "__Host-postern_site="+held.EndedCookie).expect(401)
			w.browser().fetch("/account", "Cookie", "__Host-postern_login="+held.LoginCookie).expect(200, "Laptop", "editor@org:acme")
			w.browser().fetch("/api/me", "Cookie", "__Host-postern_login="+held.ProviderCookie).expect(200, `"groups":["staff"]`, "Sam Doe")
			w.api(held.APIToken, "GET https://blog.test/drafts", "").expect(200, "hello bob")
			w.refresh(held.RefreshToken).expect(200)
			w.verify("serviceToken", held.ServiceToken).expect(200, `"bob"`)
			w.browser().post("/token", form("grant_type", "client_credentials", "client_id", "job", "client_secret", held.StoredAppSecret)).expect(200)
			w.from("203.0.113.1").guess("mallory", goodPassword).expect(429)
			w.halfSignedIn().submit("Continue", "code", authenticatorApp{w, held.TOTPSecret}.code()).expect(200, "hello bob")
			w.halfSignedIn().submit("Continue", "code", held.RecoveryCode).expect(200, "hello bob")
			private, err := x509.ParseECPrivateKey(held.PasskeyKey)
			must(t, err)
			(&securityKey{private: private, id: held.PasskeyID, handle: held.PasskeyHandle, counter: 100, origin: loginURL}).signIn(w).expect(200, "hello bob")
			w.browser().open(held.PasswordLink).expect(200, "Choose a password")
			admin := w.signedIn("alice")
			admin.open("/admin/requests").expect(200, "guest", "please")
			admin.open("/admin/orgs").expect(200, "Acme Ltd")
			w.expectAudit("alice role.create editor", "bob logout bob")
			// The provider's token opens: it is sent, and its refusal ends the session.
			idp := newFakeProvider(t)
			must(t, w.engine.Close())
			w = startWorld(t, fixtureConfig(dir, idp.URL), clock)
			w.recheck("work")
			w.expectAudit("provider.refused Sam@Example.com")
			w.browser().fetch("/api/me", "Cookie", "__Host-postern_login="+held.ProviderCookie).expect(401)
		})
	}
}

func readFile(t testing.TB, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return data
}

// TestWriteFixture builds an installation with every kind of row and, if asked, keeps it.
func TestWriteFixture(t *testing.T) {
	config := fixtureConfig(t.TempDir(), newFakeProvider(t).URL)
	must(t, forwardauth.Restore(t.Context(), config, seed, false))
	quiet := config
	quiet.Notify = forwardauth.Notify{}
	w := startWorld(t, quiet, nil)
	admin := w.token("alice")
	w.api(admin, "PUT /api/roles/editor", `{"permissions": ["post/editor/update"]}`).expect(201)
	w.api(admin, "PUT /api/orgs/acme", `{"description": "Acme Ltd"}`).expect(201)
	w.api(admin, "PUT /api/orgs/acme/members/bob", `{"roles": ["editor"]}`).expect(200)
	w.api(admin, "PUT /api/sites/blog.test", `{"paths": [{"prefix": "/drafts", "allow": ["permission:post/editor/update@org:acme"]}]}`).expect(201)
	w.signedIn("guest").open(wikiURL).click("Ask for access").submit("Send", "note", "please")
	ended, b, key := w.onWiki("bob"), w.signedIn("bob"), newSecurityKey()
	ended.post("/logout", nil)
	app, recovery := b.addTOTP()
	key.enrol(b).expect(200)
	b.open(wikiURL + "/vault").expect(200)
	for range 5 {
		w.from("203.0.113.1").guess("mallory", rand.Text())
	}
	passkey, err := x509.MarshalECPrivateKey(key.private)
	must(t, err)
	held, err := json.MarshalIndent(fixture{
		Clock: w.clock.Load(), LoginCookie: b.cookie(loginURL, "postern_login"), SiteCookie: b.cookie(wikiURL, "postern_site"),
		EndedCookie: ended.cookie(wikiURL, "postern_site"), ProviderCookie: w.through("work").browser.cookie(loginURL, "postern_login"),
		APIToken: w.token("bob", "blog.test"), RefreshToken: b.oauthTokens("openid").field("refresh_token"), ServiceToken: b.serviceLogin(),
		StoredAppSecret: w.api(admin, "PUT /api/apps/job", `{"grants": ["client_credentials"]}`).field("secret"),
		TOTPSecret:      app.secret, RecoveryCode: recovery[0], PasswordLink: w.api(admin, "POST /api/users/guest/password-link", "").field("url"),
		PasskeyID: key.id, PasskeyHandle: key.handle, PasskeyKey: passkey,
	}, "", "  ")
	must(t, err, w.engine.Close())
	cli, err := forwardauth.OpenAdmin(t.Context(), config)
	must(t, err)
	must(t, cli.AddUser(t.Context(), "late", forwardauth.UserChange{}), cli.Close())

	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err = packer.Write(readFile(t, config.DataDir, "postern.db"))
	must(t, err, packer.Close())
	for _, match := range regexp.MustCompile(`CREATE TABLE (\w+)`).FindAllSubmatch(readFile(t, "internal/state/store/migrations/001_schema.sql"), -1) {
		if w.rows(string(match[1])) == 0 {
			t.Errorf("the fixture has no row in %s", match[1])
		}
	}
	if *newFixture != "" {
		must(t, os.Mkdir(*newFixture, 0o755))
		for name, data := range map[string][]byte{"postern.db.gz": packed.Bytes(), "postern.key": readFile(t, config.DataDir, "postern.key"), "held.json": append(held, '\n')} {
			must(t, os.WriteFile(filepath.Join(*newFixture, name), data, 0o644))
		}
	}
}
