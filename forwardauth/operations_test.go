package forwardauth_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// metric sums a series. Labels come as "name=value".
func (w *world) metric(name string, labels ...string) (sum float64) {
	w.Helper()
	registry := prometheus.NewPedanticRegistry()
	must(w, registry.Register(w.engine.Metrics()))
	families, err := registry.Gather()
	must(w, err)
	for _, family := range families {
		for _, series := range family.GetMetric() {
			wanted := slices.Clone(labels)
			for _, label := range series.GetLabel() {
				wanted = slices.DeleteFunc(wanted, func(text string) bool { return text == label.GetName()+"="+label.GetValue() })
			}
			if family.GetName() == name && len(wanted) == 0 {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue() + float64(series.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}

func TestMetricsAndStatus(t *testing.T) {
	w := newWorld(t)
	b := w.onWiki("bob")
	b.fetch(wikiURL + "/admin").expect(403)
	b.guess("bob", "wrong")
	for range 999 {
		b.fetch(wikiURL)
	}
	for series, want := range map[string]float64{
		"postern_decisions_total outcome=allowed": 1000, "postern_decisions_total outcome=forbidden": 1,
		"postern_decisions_total outcome=unauthenticated": 1, "postern_logins_total method=password result=ok": 1,
		"postern_logins_total result=refused": 1, "postern_store_up": 1,
	} {
		words := strings.Fields(series)
		equal(t, series, w.metric(words[0], words[1:]...), want)
	}
	// Reading the store's change log may outdate the fresh entry once more.
	if misses := w.metric("postern_cache_misses_total"); misses < 1 || misses > 3 {
		t.Errorf("one session cost %v cache misses", misses)
	}
	if w.metric("postern_decision_seconds") == 0 {
		t.Error("no decision was timed")
	}
	for _, path := range []string{"/version", "/healthz", "/readyz"} {
		w.browser().fetch(path).expect(200)
	}
	b.fetch("/metrics").expect(404)
}

func TestReplicasShareEverything(t *testing.T) {
	one := newWorld(t)
	two := one.replica()
	b := one.browser()
	loginPage := b.open(wikiURL + "/page")
	loginPage.browser = b.at(two)
	code := loginPage.press("Sign in", "username", "bob", "password", goodPassword).location()
	b.open(code).expect(200, "hello bob")
	b.at(two).fetch(wikiURL).expect(200)
	b.post("/logout", nil)
	eventually(t, "the logout", func() bool { return b.at(two).fetch(wikiURL).StatusCode == 401 })
}

func TestSimultaneousFirstStartsAgreeOnKeys(t *testing.T) {
	config := baseConfig()
	emptyStore(t, &config)
	exported, errs := make([]string, 2), make([]error, 2)
	var group sync.WaitGroup
	for i := range exported {
		group.Go(func() {
			var admin *forwardauth.Admin
			if admin, errs[i] = forwardauth.OpenAdmin(t.Context(), config); errs[i] == nil {
				exported[i], errs[i] = admin.ExportKeys()
				errs[i] = errors.Join(errs[i], admin.Close())
			}
		})
	}
	group.Wait()
	must(t, errs...)
	equal(t, "the keys", exported[1], exported[0])
	equal(t, "their number", strings.Count(exported[0], "BEGIN PUBLIC KEY"), 2)
}

func TestStoreOutage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(c *forwardauth.Config) { c.OutageGrace = forwardauth.Duration(3 * time.Second) })
	known, unknown, db := w.onWiki("bob"), w.token("alice"), w.db()
	known.fetch(wikiURL).expect(200)
	rename := func(format string) {
		for _, table := range []string{"changes", "api_tokens"} {
			_, err := db.Exec(fmt.Sprintf(format, table))
			must(t, err)
		}
	}
	rename("ALTER TABLE %[1]s RENAME TO gone_%[1]s")
	eventually(t, "/readyz telling", func() bool { return w.browser().fetch("/readyz").StatusCode == 503 })
	known.fetch(wikiURL).expect(200)
	w.browser().fetch(wikiURL+"/feed", "X-Token", unknown).expect(503)
	eventually(t, "the end of the grace", func() bool { return known.fetch(wikiURL).StatusCode == 503 })
	failed := known.open(wikiURL).expect(503, "cannot answer")
	w.expectLog(failed.find(`<code>(\w+)</code>`))
	lacks(t, "the page", failed.text(), "api_tokens", "SELECT")
	known.fetch("/healthz").expect(200)

	rename("ALTER TABLE gone_%[1]s RENAME TO %[1]s")
	eventually(t, "recovery", func() bool { return known.fetch(wikiURL).StatusCode == 200 })
	known.fetch("/readyz").expect(200)
}

func TestClosedEngineRefuses(t *testing.T) {
	w := newWorld(t)
	b := w.onWiki("bob")
	must(t, w.engine.Close())
	b.fetch(wikiURL).expect(503)
}

func (w *world) rotate(emergency bool) {
	w.Helper()
	w.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.RotateKeys(ctx, emergency) })
}

func TestKeyRotation(t *testing.T) {
	w := newWorld(t)
	keyOf := func(b *browser) string { return strings.Split(b.cookie(wikiURL, "postern_site"), ".")[0] }
	before := w.onWiki("bob", "remember", "on")
	w.rotate(false)
	after := w.onWiki("bob")
	if keyOf(after) == keyOf(before) {
		t.Error("the key did not change")
	}
	w.advance(12*time.Hour - time.Second)
	before.fetch(wikiURL).expect(200)
	after.fetch(wikiURL).expect(200)
	w.clock.Store(time.Now().UnixMilli())

	refreshToken := after.oauthTokens("openid").field("refresh_token")
	w.rotate(true)
	w.refresh(refreshToken).expect(400)
	before.fetch(wikiURL).expect(401)
	after.fetch(wikiURL).expect(401)
	before.open(wikiURL).expect(200, "hello bob")
	equal(t, "published keys", len(before.fetch("/jwks").json()["keys"].([]any)), 4)
}

func TestBackupAndRestore(t *testing.T) {
	w := newWorld(t)
	b, apiToken, file := w.onWiki("bob"), w.token("alice"), filepath.Join(t.TempDir(), "backup")
	w.cli(func(ctx context.Context, admin *forwardauth.Admin) error {
		must(t, admin.Backup(ctx, file))
		contains(t, "a second backup", fmt.Sprint(admin.Backup(ctx, file)), "exists")
		return nil
	})
	info, err := os.Stat(file)
	must(t, err)
	equal(t, "its mode", info.Mode().Perm(), 0o600)

	for name, target := range map[string]func(*testing.T, *forwardauth.Config){
		"SQLite": func(t *testing.T, c *forwardauth.Config) { c.DataDir, c.Database = t.TempDir(), "" },
		"PostgreSQL": func(t *testing.T, c *forwardauth.Config) {
			c.DataDir, c.Database, c.Secret = t.TempDir(), storetest.Postgres(t), cmp.Or(c.Secret, "a secret for the new home")
		},
	} {
		t.Run(name, func(t *testing.T) {
			config := w.config
			target(t, &config)
			must(t, forwardauth.Restore(t.Context(), config, file, false))
			moved := startWorld(t, config, w.clock)
			b.at(moved).fetch(wikiURL).expect(200, "hello bob")
			b.at(moved).open("/account").expect(200, "Your account")
			moved.api(apiToken, "DELETE /api/users/bob", "").expect(204)

			if err := forwardauth.Restore(t.Context(), config, file, false); !errors.Is(err, forwardauth.ErrNotEmpty) {
				t.Errorf("over an installation: %v", err)
			}
			contains(t, "from a text file", fmt.Sprint(forwardauth.Restore(t.Context(), config, "doc.go", true)), "cannot be read as a backup")
			b.at(moved).fetch(wikiURL).expect(401)
			must(t, forwardauth.Restore(t.Context(), config, file, true))
			eventually(t, "the running engine catching up", func() bool { return b.at(moved).fetch(wikiURL).StatusCode == 200 })
		})
	}
}

func TestOperatorsSecret(t *testing.T) {
	w := newWorld(t)
	b := w.onWiki("bob")
	withSecret := w.replica(func(c *forwardauth.Config) { c.Secret = cmp.Or(c.Secret, "moved from the key file") })
	b.at(withSecret).fetch(wikiURL).expect(200)
	file := filepath.Join(t.TempDir(), "backup")
	withSecret.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })

	wrong := withSecret.config
	wrong.Secret = "not the one used before"
	_, err := forwardauth.New(wrong)
	contains(t, "starting", fmt.Sprint(err), "encrypted under another secret")
	wrong.DataDir, wrong.Database = t.TempDir(), ""
	contains(t, "restoring", fmt.Sprint(forwardauth.Restore(t.Context(), wrong, file, false)), "encrypted under another secret")
}

func TestNoSecretIsStoredOrLogged(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"))
	admin, b := w.token("alice"), w.onWiki("bob")
	app, codes := b.addTOTP()
	oauth, service := b.oauthTokens("openid"), b.serviceLogin()
	w.browser().open("/login/work").expect(200, "Your sites")
	_, loginSecret, _ := strings.Cut(b.cookie(loginURL, "postern_login"), ".")
	secrets := []string{
		goodPassword, admin, appSecret, loginSecret, app.secret, codes[0], b.cookie(wikiURL, "postern_site"), "fake-refresh-", "fake-client-secret",
		oauth.field("access_token"), oauth.field("refresh_token"), service, "PRIVATE KEY",
		w.api(admin, "PUT /api/apps/wiki", "{}").expect(201).field("secret"),
		strings.TrimPrefix(w.api(admin, "POST /api/users/guest/password-link", "").field("url"), loginURL+"/password?token="),
	}
	w.browser().fetch(otherURL+"/?postern_token="+admin, "X-Token", w.token("guest", "elsewhere.test")).expect(200)
	w.browser().fetch(wikiURL + "/admin?postern_token=" + admin).expect(401)
	file := filepath.Join(t.TempDir(), "backup")
	w.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	stored, err := os.ReadFile(file)
	must(t, err)
	contains(t, "the store", string(stored), "$argon2id$")
	for _, secret := range secrets {
		if bytes.Contains(stored, []byte(secret)) || strings.Contains(w.logText(), secret) {
			t.Errorf("%q is in the store or the log", secret)
		}
	}
}
