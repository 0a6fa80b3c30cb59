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
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

var newFixture = flag.String("new-fixture", "", "write a fixture of today's format to this directory")

// fixture is what a user of some release holds, beside its data directory.
type fixture struct {
	Clock                                                 int64
	LoginCookie, SiteCookie, EndedCookie, ProviderCookie  string
	APIToken, RefreshToken, ServiceToken, StoredAppSecret string
	TOTPSecret, RecoveryCode, PasswordLink                string
	PasskeyID, PasskeyHandle, PasskeyKey                  []byte
	WaitsInOutbox                                         bool `json:"-"` // a backup has no outbox

	// Since format 2.
	SCIMUser, SCIMGroup, OfflineToken, Invitation string
}

func fixtureConfig(store forwardauth.Config, issuer string) forwardauth.Config {
	config := BaseConfig()
	config.DataDir = store.DataDir
	config.Database = store.Database
	config.Secret = store.Secret
	config.Notify.Webhook = issuer
	config.Providers = []forwardauth.Provider{{Name: "work", Issuer: issuer, ClientID: "postern", ClientSecret: "fake-client-secret", Allow: []string{"anyone"}}}
	Provisions(&config.Providers[0])
	config.Apps[0].Offline = forwardauth.Duration(30 * 24 * time.Hour)
	return config
}

// TestEveryReleasedFormatOpens opens each data directory in testdata/formats. A
// fixture never changes: a release with a new format adds one, with
//
//	go test ./forwardauth -run TestWriteFixture -new-fixture testdata/formats/N
func TestEveryReleasedFormatOpens(t *testing.T) {
	sources, _ := filepath.Glob("testdata/formats/*")
	migrations, _ := filepath.Glob("internal/state/store/migrations/*.sql")
	// The newest format gets its fixture when it is released.
	if len(sources) < len(migrations)-1 {
		t.Fatalf("%d formats have %d fixtures", len(migrations), len(sources))
	}
	for _, source := range sources {
		t.Run(filepath.Base(source), func(t *testing.T) {
			dir, held := unpackFixture(t, source)
			held.WaitsInOutbox = true
			useEverything(t, forwardauth.Config{DataDir: dir}, held)
		})
	}
}

// TestWhatTheReleasedServerMade has each released binary back its fixture up, and fill a store of
// either kind from that. Both the store and the backup must then hold everything.
func TestWhatTheReleasedServerMade(t *testing.T) {
	for format := range releases {
		t.Run(format, func(t *testing.T) {
			released := findRelease(t, format)
			dir, held := unpackFixture(t, "testdata/formats/"+format)
			backup := filepath.Join(dir, "backup")
			released.run(t, forwardauth.Config{URL: LoginURL, DataDir: dir}, "backup", backup)

			t.Run("store", func(t *testing.T) {
				store := forwardauth.Config{URL: LoginURL}
				EmptyStore(t, &store)
				released.run(t, store, "restore", backup)
				useEverything(t, store, held)
			})
			t.Run("backup", func(t *testing.T) {
				store := BaseConfig()
				EmptyStore(t, &store)
				Must(t, forwardauth.Restore(t.Context(), store, backup, false))
				useEverything(t, store, held)
			})
		})
	}
}

func unpackFixture(t *testing.T, source string) (dir string, held fixture) {
	dir = t.TempDir()
	Must(t, os.CopyFS(dir, os.DirFS(source)))
	Must(t, json.Unmarshal(readFile(t, dir, "held.json"), &held))
	unpacked, err := gzip.NewReader(bytes.NewReader(readFile(t, dir, "postern.db.gz")))
	Must(t, err)
	database, err := io.ReadAll(unpacked)
	Must(t, err, os.WriteFile(filepath.Join(dir, "postern.db"), database, 0o600))
	return dir, held
}

// useEverything starts on a fixture's store, and uses each session, token and factor in it.
func useEverything(t *testing.T, store forwardauth.Config, held fixture) {
	clock := new(atomic.Int64)
	hook := NewInbox(t, func(http.ResponseWriter, *http.Request) {})
	clock.Store(held.Clock)
	w := StartWorld(t, fixtureConfig(store, hook.URL), clock)

	if held.WaitsInOutbox {
		Contains(t, "the outbox", hook.Await(t, 1)[0], `"user":"late"`)
	}
	w.Browser().Fetch(WikiURL+"/vault", "Cookie", "__Host-postern_site="+held.SiteCookie).Expect(200, "hello bob")
	w.Browser().Fetch(WikiURL, "Cookie", "__Host-postern_site="+held.EndedCookie).Expect(401)
	w.Browser().Fetch("/account", "Cookie", "__Host-postern_login="+held.LoginCookie).Expect(200, "Laptop", "editor@org:acme")
	w.Browser().Fetch("/api/me", "Cookie", "__Host-postern_login="+held.ProviderCookie).Expect(200, `"groups":["staff"]`, "Sam Doe")
	w.API(held.APIToken, "GET https://blog.test/drafts", "").Expect(200, "hello bob")
	w.Refresh(held.RefreshToken).Expect(200)
	w.Verify("serviceToken", held.ServiceToken).Expect(200, `"bob"`)
	w.Browser().Post("/token", Form("grant_type", "client_credentials", "client_id", "job", "client_secret", held.StoredAppSecret)).Expect(200)
	w.From("203.0.113.1").Guess("mallory", GoodPassword).Expect(429)
	w.HalfSignedIn().Submit("Continue", "code", AuthenticatorApp{World: w, Secret: held.TOTPSecret}.Code()).Expect(200, "hello bob")
	w.HalfSignedIn().Submit("Continue", "code", held.RecoveryCode).Expect(200, "hello bob")
	private, err := x509.ParseECPrivateKey(held.PasskeyKey)
	Must(t, err)
	(&SecurityKey{Private: private, Id: held.PasskeyID, Handle: held.PasskeyHandle, Counter: 100, Origin: LoginURL}).SignIn(w).Expect(200, "hello bob")
	w.Browser().Open(held.PasswordLink).Expect(200, "Choose a password")
	admin := w.SignedIn("alice")
	admin.Open("/admin/requests").Expect(200, "guest", "please")
	admin.Open("/admin/orgs").Expect(200, "Acme Ltd")
	admin.Fetch("/api/groups/staff").Expect(200, `"members":4`)
	w.ExpectAudit("alice role.create editor", "bob logout bob")
	if held.SCIMUser != "" {
		w.SCIM("work").Call("GET "+held.SCIMUser, "").Expect(200, `"userName":"kim"`, `"active":false`)
		w.SCIM("work").Call("GET "+held.SCIMGroup, "").Expect(200, `"displayName":"sales"`, SCIMMembers(held.SCIMUser))
		w.Refresh(held.OfflineToken).Expect(200, "offline_access")
		w.Browser().Open(held.Invitation).Expect(200, "lee")
		w.Browser().Guess("imported", GoodPassword).Expect(303)
		admin.Fetch("/api/users/guest").Expect(200, `"until":{"group:lab":`)
		w.API(held.APIToken, "GET https://blog.test/2026/notes", "").Expect(403)
	}
	// The provider's token opens: it is sent, and its refusal ends the session.
	idp := NewFakeProvider(t)
	Must(t, w.Engine.Close())
	w = StartWorld(t, fixtureConfig(store, idp.URL), clock)
	w.Recheck("work")
	w.ExpectAudit("provider.refused Sam@Example.com")
	w.Browser().Fetch("/api/me", "Cookie", "__Host-postern_login="+held.ProviderCookie).Expect(401)
}

func readFile(t testing.TB, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	Must(t, err)
	return data
}

// TestWriteFixture builds an installation with every kind of row and, if asked, keeps it.
func TestWriteFixture(t *testing.T) {
	config := fixtureConfig(forwardauth.Config{DataDir: t.TempDir()}, NewFakeProvider(t).URL)
	Must(t, forwardauth.Restore(t.Context(), config, SeedFile(t), false))
	quiet := config
	quiet.Notify = forwardauth.Notify{}
	w := StartWorld(t, quiet, nil)
	admin := w.Token("alice")
	w.API(admin, "PUT /api/roles/editor", `{"permissions": ["post/editor/update"]}`).Expect(201)
	w.API(admin, "PUT /api/orgs/acme", `{"description": "Acme Ltd"}`).Expect(201)
	w.API(admin, "PUT /api/orgs/acme/members/bob", `{"roles": ["editor"]}`).Expect(200)
	w.API(admin, "PUT /api/sites/blog.test", `{"allow": ["signed-in"], "paths": [{"prefix": "/drafts", "allow": ["permission:post/editor/update@org:acme"]},
		{"regex": "/[0-9]+/.*", "require": ["group:lab"]}]}`).Expect(201)
	w.API(admin, "POST /api/users/guest", `{"groups": ["lab"], "until": {"group:lab": "7d"}}`).Expect(200)
	w.API(admin, "PUT /api/users/lee", `{}`).Expect(201)
	w.API(admin, "PUT /api/users/barred", `{"email": "barred@example.com"}`).Expect(201)
	w.API(admin, "POST /api/sites/blog.test", `{"deny": ["user:barred"]}`).Expect(200)
	w.API(admin, "DELETE /api/users/barred", "").Expect(204)
	w.MustImport("name,password_hash\nimported," + ForeignHash + "\n")
	w.SignedIn("guest").Open(WikiURL).Click("Ask for access").Submit("Send", "note", "please")
	ended := w.OnWiki("bob")
	b := w.SignedIn("bob")
	key := NewSecurityKey()
	ended.Post("/logout", nil)
	app, recovery := b.AddTOTP()
	key.Enrol(b).Expect(200)
	b.Open(WikiURL + "/vault").Expect(200)
	for range 5 {
		w.From("203.0.113.1").Guess("mallory", rand.Text())
	}
	passkey, err := x509.MarshalECPrivateKey(key.Private)
	Must(t, err)
	kim := w.SCIM("work").AddUser("kim", "active", false)
	held, err := json.MarshalIndent(fixture{
		OfflineToken: b.OAuthTokens("openid offline_access").Field("refresh_token"), Invitation: w.API(admin, "POST /api/users/lee/invitation", "").Field("url"),
		SCIMUser: kim, SCIMGroup: w.SCIM("work").AddGroup("sales", kim),
		Clock: w.Clock.Load(), LoginCookie: b.Cookie(LoginURL, "postern_login"), SiteCookie: b.Cookie(WikiURL, "postern_site"),
		EndedCookie: ended.Cookie(WikiURL, "postern_site"), ProviderCookie: w.Through("work").Browser.Cookie(LoginURL, "postern_login"),
		APIToken: w.Token("bob", "blog.test"), RefreshToken: b.OAuthTokens("openid").Field("refresh_token"), ServiceToken: b.ServiceLogin(),
		StoredAppSecret: w.API(admin, "PUT /api/apps/job", `{"grants": ["client_credentials"]}`).Field("secret"),
		TOTPSecret:      app.Secret, RecoveryCode: recovery[0], PasswordLink: w.API(admin, "POST /api/users/guest/password-link", "").Field("url"),
		PasskeyID: key.Id, PasskeyHandle: key.Handle, PasskeyKey: passkey,
	}, "", "  ")
	Must(t, err, w.Engine.Close())
	cli, err := forwardauth.OpenAdmin(t.Context(), config)
	Must(t, err)
	Must(t, cli.AddUser(t.Context(), "late", forwardauth.UserChange{}), cli.Close())

	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err = packer.Write(readFile(t, config.DataDir, "postern.db"))
	Must(t, err, packer.Close())
	var schema []byte
	migrations, _ := filepath.Glob("internal/state/store/migrations/*.sql")
	for _, migration := range migrations {
		schema = append(schema, readFile(t, migration)...)
	}
	for _, match := range regexp.MustCompile(`CREATE TABLE (\w+)`).FindAllSubmatch(schema, -1) {
		if w.Rows(strings.TrimPrefix(string(match[1]), "postern_")) == 0 {
			t.Errorf("the fixture has no row in %s", match[1])
		}
	}
	if *newFixture != "" {
		Must(t, os.Mkdir(*newFixture, 0o755))
		for name, data := range map[string][]byte{"postern.db.gz": packed.Bytes(), "postern.key": readFile(t, config.DataDir, "postern.key"), "held.json": append(held, '\n')} {
			Must(t, os.WriteFile(filepath.Join(*newFixture, name), data, 0o644))
		}
	}
}
