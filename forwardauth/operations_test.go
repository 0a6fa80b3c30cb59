package forwardauth_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

func TestMetricsAndStatus(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	b.Fetch(WikiURL + "/admin").Expect(403)
	b.Guess("bob", "wrong")
	for range 999 {
		b.Fetch(WikiURL)
	}
	for series, want := range map[string]float64{
		"postern_decisions_total outcome=allowed": 1000, "postern_decisions_total outcome=forbidden": 1,
		"postern_decisions_total outcome=unauthenticated": 1, "postern_logins_total method=password result=ok": 1,
		"postern_logins_total result=refused": 1, "postern_store_up": 1,
	} {
		words := strings.Fields(series)
		Equal(t, series, w.Metric(words[0], words[1:]...), want)
	}
	// Reading the store's change log may outdate the fresh entry once more.
	if misses := w.Metric("postern_cache_misses_total"); misses < 1 || misses > 3 {
		t.Errorf("one session cost %v cache misses", misses)
	}
	if w.Metric("postern_decision_seconds") == 0 {
		t.Error("no decision was timed")
	}
	for _, path := range []string{"/version", "/healthz", "/readyz"} {
		w.Browser().Fetch(path).Expect(200)
	}
	b.Fetch("/metrics").Expect(404)
}

func TestReplicasShareEverything(t *testing.T) {
	one := NewWorld(t)
	two := one.Replica()
	b := one.Browser()
	loginPage := b.Open(WikiURL + "/page")
	loginPage.Browser = b.At(two)
	code := loginPage.Press("Sign in", "username", "bob", "password", GoodPassword).Location()
	b.Open(code).Expect(200, "hello bob")
	b.At(two).Fetch(WikiURL).Expect(200)
	b.Post("/logout", nil)
	Eventually(t, "the logout", func() bool { return b.At(two).Fetch(WikiURL).StatusCode == 401 })
}

func TestSimultaneousFirstStartsAgreeOnKeys(t *testing.T) {
	config := BaseConfig()
	EmptyStore(t, &config)
	exported := make([]string, 2)
	errs := make([]error, 2)
	var group sync.WaitGroup
	for i := range exported {
		group.Go(func() {
			var admin *forwardauth.Admin
			admin, errs[i] = forwardauth.OpenAdmin(t.Context(), config)
			if errs[i] == nil {
				exported[i], errs[i] = admin.ExportKeys()
				errs[i] = errors.Join(errs[i], admin.Close())
			}
		})
	}
	group.Wait()
	Must(t, errs...)
	Equal(t, "the keys", exported[1], exported[0])
	Equal(t, "their number", strings.Count(exported[0], "BEGIN PUBLIC KEY"), 2)
}

func TestStoreOutage(t *testing.T) {
	t.Parallel()
	w := NewWorld(t, func(c *forwardauth.Config) { c.OutageGrace = forwardauth.Duration(3 * time.Second) })
	known := w.OnWiki("bob")
	unknown := w.Token("alice")
	db := w.DB()
	known.Fetch(WikiURL).Expect(200)
	rename := func(format string) {
		for _, table := range []string{"postern_changes", "postern_api_tokens"} {
			_, err := db.Exec(fmt.Sprintf(format, table))
			Must(t, err)
		}
	}
	rename("ALTER TABLE %[1]s RENAME TO gone_%[1]s")
	Eventually(t, "/readyz telling", func() bool { return w.Browser().Fetch("/readyz").StatusCode == 503 })
	known.Fetch(WikiURL).Expect(200)
	w.Browser().Fetch(WikiURL+"/feed", "X-Token", unknown).Expect(503)
	Eventually(t, "the end of the grace", func() bool { return known.Fetch(WikiURL).StatusCode == 503 })
	failed := known.Open(WikiURL).Expect(503, "cannot answer")
	w.ExpectLog(failed.Find(`<code>(\w+)</code>`))
	Lacks(t, "the page", failed.Text(), "api_tokens", "SELECT")
	known.Fetch("/healthz").Expect(200)

	rename("ALTER TABLE gone_%[1]s RENAME TO %[1]s")
	Eventually(t, "recovery", func() bool { return known.Fetch(WikiURL).StatusCode == 200 })
	known.Fetch("/readyz").Expect(200)
}

func TestClosedEngineRefuses(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	Must(t, w.Engine.Close())
	b.Fetch(WikiURL).Expect(503)
}

func TestKeyRotation(t *testing.T) {
	w := NewWorld(t)
	keyOf := func(b *Browser) string { return strings.Split(b.Cookie(WikiURL, "postern_site"), ".")[0] }
	before := w.OnWiki("bob", "remember", "on")
	w.Rotate(false)
	after := w.OnWiki("bob")
	if keyOf(after) == keyOf(before) {
		t.Error("the key did not change")
	}
	w.Advance(12*time.Hour - time.Second)
	before.Fetch(WikiURL).Expect(200)
	after.Fetch(WikiURL).Expect(200)
	w.Clock.Store(time.Now().UnixMilli())

	refreshToken := after.OAuthTokens("openid").Field("refresh_token")
	w.Rotate(true)
	w.Refresh(refreshToken).Expect(400)
	before.Fetch(WikiURL).Expect(401)
	after.Fetch(WikiURL).Expect(401)
	before.Open(WikiURL).Expect(200, "hello bob")
	Equal(t, "published keys", len(before.Fetch("/jwks").JSON()["keys"].([]any)), 4)
}

func TestBackupAndRestore(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	apiToken := w.Token("alice")
	file := filepath.Join(t.TempDir(), "backup")
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		Must(t, admin.Backup(ctx, file))
		Contains(t, "a second backup", fmt.Sprint(admin.Backup(ctx, file)), "exists")
		return nil
	})
	info, err := os.Stat(file)
	Must(t, err)
	Equal(t, "its mode", info.Mode().Perm(), 0o600)

	for name, target := range map[string]func(*testing.T, *forwardauth.Config){
		"SQLite": func(t *testing.T, c *forwardauth.Config) {
			c.DataDir = t.TempDir()
			c.Database = ""
		},
		"PostgreSQL": func(t *testing.T, c *forwardauth.Config) {
			c.DataDir, c.Database, c.Secret = t.TempDir(), storetest.Postgres(t), cmp.Or(c.Secret, "a secret for the new home")
		},
	} {
		t.Run(name, func(t *testing.T) {
			config := w.Config
			target(t, &config)
			Must(t, forwardauth.Restore(t.Context(), config, file, false))
			moved := StartWorld(t, config, w.Clock)
			b.At(moved).Fetch(WikiURL).Expect(200, "hello bob")
			b.At(moved).Open("/account").Expect(200, "Your account")
			moved.API(apiToken, "DELETE /api/users/bob", "").Expect(204)

			if err := forwardauth.Restore(t.Context(), config, file, false); !errors.Is(err, forwardauth.ErrNotEmpty) {
				t.Errorf("over an installation: %v", err)
			}
			Contains(t, "from a text file", fmt.Sprint(forwardauth.Restore(t.Context(), config, "doc.go", true)), "cannot be read as a backup")
			b.At(moved).Fetch(WikiURL).Expect(401)
			Must(t, forwardauth.Restore(t.Context(), config, file, true))
			Eventually(t, "the running engine catching up", func() bool { return b.At(moved).Fetch(WikiURL).StatusCode == 200 })
		})
	}
}

func TestOperatorsSecret(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	withSecret := w.Replica(func(c *forwardauth.Config) { c.Secret = cmp.Or(c.Secret, "moved from the key file") })
	b.At(withSecret).Fetch(WikiURL).Expect(200)
	file := filepath.Join(t.TempDir(), "backup")
	withSecret.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })

	wrong := withSecret.Config
	wrong.Secret = "not the one used before"
	_, err := forwardauth.New(wrong)
	Contains(t, "starting", fmt.Sprint(err), "encrypted under another secret")
	wrong.DataDir = t.TempDir()
	wrong.Database = ""
	Contains(t, "restoring", fmt.Sprint(forwardauth.Restore(t.Context(), wrong, file, false)), "encrypted under another secret")
}

func TestNoSecretIsStoredOrLogged(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	logEvents := audit.Stream(w.Parts.Env, w.Parts.Installation.Store)
	admin := w.Token("alice")
	b := w.OnWiki("bob")
	app, codes := b.AddTOTP()
	oauth := b.OAuthTokens("openid")
	service := b.ServiceLogin()
	w.Browser().Open("/login/work").Expect(200, "Your sites")
	_, loginSecret, _ := strings.Cut(b.Cookie(LoginURL, "postern_login"), ".")
	secrets := []string{
		GoodPassword, admin, AppSecret, loginSecret, app.Secret, codes[0], b.Cookie(WikiURL, "postern_site"), "fake-refresh-", "fake-client-secret",
		oauth.Field("access_token"), oauth.Field("refresh_token"), service, "PRIVATE KEY",
		w.API(admin, "PUT /api/apps/wiki", "{}").Expect(201).Field("secret"),
		strings.TrimPrefix(w.API(admin, "POST /api/users/guest/password-link", "").Field("url"), LoginURL+"/password?token="),
	}
	w.Browser().Fetch(OtherURL+"/?postern_token="+admin, "X-Token", w.Token("guest", "elsewhere.test")).Expect(200)
	w.Browser().Fetch(WikiURL + "/admin?postern_token=" + admin).Expect(401)
	file := filepath.Join(t.TempDir(), "backup")
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	stored, err := os.ReadFile(file)
	Must(t, err)
	Contains(t, "the store", string(stored), "$argon2id$")
	w.Browser().Guess(GoodPassword, "typed in the wrong field")
	Must(t, logEvents(t.Context()))
	w.ExpectLog("action:login.failed", "action:app.create", "action:token.create")
	for _, secret := range secrets {
		if bytes.Contains(stored, []byte(secret)) || strings.Contains(w.LogText(), secret) {
			t.Errorf("%q is in the store or the log", secret)
		}
	}
}
