package forwardauth_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// These tests drive a whole engine as a browser and a proxy would, without
// sockets. With POSTERN_TEST_STORE=postgres they run on PostgreSQL.

const (
	loginURL     = "https://login.example.com"
	wikiURL      = "https://wiki.example.com"
	otherURL     = "https://notes.other.test"
	goodPassword = "correct horse battery"
	appSecret    = "grafana-secret-0123456789"
	callbackURL  = "https://grafana.example.com/callback"
)

func baseConfig() forwardauth.Config {
	return forwardauth.Config{
		URL:   loginURL,
		Roles: map[string][]string{"reader": {"post:content/viewer/view"}, "owner": {"org:billing/owner/update"}},
		Sites: []forwardauth.Site{
			{Host: "wiki.example.com", Allow: []string{"group:staff"}, Deny: []string{"user:mallory"}, Paths: []forwardauth.Path{
				{Prefix: "/admin", Allow: []string{"user:alice"}},
				{Prefix: "/feed", Methods: []string{"GET"}, Allow: []string{"anyone"}},
				{Prefix: "/office", Allow: []string{"network:10.0.0.0/8"}},
				{Prefix: "/vault", SecondFactor: true},
			}},
			{Host: "*.other.test", Allow: []string{"signed-in"}, Preflight: true, QueryToken: true},
			{Host: "api.example.com", Allow: []string{"scope:foo"}, Apps: []string{"grafana"}},
		},
		Apps: []forwardauth.App{{
			Name: "grafana", Secret: appSecret, URL: "https://grafana.example.com/app", Allow: []string{"group:staff"},
			RedirectURIs: []string{callbackURL}, Scopes: []string{"foo"}, Subject: "username",
			Grants: []string{"authorization_code", "refresh_token", "client_credentials"},
		}},
	}
}

// seed is a backup with keys and four users, made once since both are slow to make:
// alice (admin, staff), bob (staff), mallory (staff) and guest.
var seed string

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	dir, err := os.MkdirTemp("", "postern-test")
	if err == nil {
		seed = filepath.Join(dir, "seed.db")
		err = makeSeed(dir)
	}
	if err != nil {
		log.Fatal(err)
	}
	code := m.Run()
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

func makeSeed(dir string) error {
	ctx := context.Background()
	admin, err := forwardauth.OpenAdmin(ctx, forwardauth.Config{URL: loginURL, DataDir: dir})
	if err != nil {
		return err
	}
	staff := []string{"staff"}
	for name, change := range map[string]forwardauth.UserChange{
		"alice": {Groups: staff, Roles: []string{"admin"}, Email: new("alice@example.com"), DisplayName: new("Alice Ö")},
		"bob":   {Groups: staff, Email: new("bob+x@example.com")}, "mallory": {Groups: staff}, "guest": {},
	} {
		change.Password = new(goodPassword)
		err = errors.Join(err, admin.AddUser(ctx, name, change))
	}
	return errors.Join(err, admin.Backup(ctx, seed), admin.Close())
}

// world is an engine, its clock and its log.
type world struct {
	testing.TB
	config  forwardauth.Config
	engine  *forwardauth.Engine
	handler http.Handler
	logs    *observer.ObservedLogs
	clock   *atomic.Int64 // Unix milliseconds; it moves only when a test moves it
	// guard, if set, judges requests to sites in the engine's place.
	guard *world
}

type tweak = func(*forwardauth.Config)

func emptyStore(t testing.TB, config *forwardauth.Config) {
	if config.DataDir = t.TempDir(); os.Getenv("POSTERN_TEST_STORE") == "postgres" {
		config.Database, config.Secret = storetest.Postgres(t), "the operator's own secret"
	}
}

func newWorld(t testing.TB, tweaks ...tweak) *world {
	t.Helper()
	config := baseConfig()
	emptyStore(t, &config)
	for _, change := range tweaks {
		change(&config)
	}
	must(t, forwardauth.Restore(t.Context(), config, seed, false))
	return startWorld(t, config, nil)
}

// startWorld starts an engine on whatever its store holds.
func startWorld(t testing.TB, config forwardauth.Config, clock *atomic.Int64) *world {
	t.Helper()
	if clock == nil {
		clock = new(atomic.Int64)
		clock.Store(time.Now().Truncate(time.Second).UnixMilli())
	}
	w := &world{TB: t, config: config, clock: clock}
	lines, logs := observer.New(zap.DebugLevel)
	engine, err := forwardauth.New(config, forwardauth.WithLogger(zap.New(lines)), forwardauth.WithClock(w.now))
	must(t, err)
	t.Cleanup(func() { must(t, engine.Close()) })
	w.engine, w.handler, w.logs = engine, engine.Handler(), logs
	return w
}

// replica starts another engine on the same store and clock.
func (w *world) replica(tweaks ...tweak) *world {
	config := w.config
	for _, change := range tweaks {
		change(&config)
	}
	return startWorld(w.TB, config, w.clock)
}

func (w *world) now() time.Time { return time.UnixMilli(w.clock.Load()) }

func (w *world) advance(by time.Duration) { w.clock.Add(by.Milliseconds()) }

// cli makes a change as the command line does, and has the engine catch up at once.
func (w *world) cli(change func(context.Context, *forwardauth.Admin) error) {
	w.Helper()
	admin, err := forwardauth.OpenAdmin(w.Context(), w.config)
	must(w, err)
	must(w, change(w.Context(), admin), admin.Close(), w.engine.Parts().Installation.Follower.Sync(w.Context()))
}

func (w *world) change(user string, change forwardauth.UserChange) {
	w.Helper()
	w.cli(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.ChangeUser(ctx, user, change) })
}

func (w *world) token(user string, hosts ...string) string {
	w.Helper()
	_, secret, err := w.engine.Parts().Directory.CreateToken(w.Context(), audit.CommandLine, directory.Named(user), forwardauth.TokenSpec{Name: token.Random(), Hosts: hosts})
	must(w, err)
	return secret
}

// db opens the store behind the engine's back.
func (w *world) db() *sql.DB {
	driver, address := "sqlite", filepath.Join(w.config.DataDir, "postern.db")+"?_pragma=busy_timeout(5000)"
	if w.config.Database != "" {
		driver, address = "pgx", w.config.Database
	}
	db, err := sql.Open(driver, address)
	must(w, err)
	w.Cleanup(func() { must(w, db.Close()) })
	return db
}

func (w *world) rows(tables ...string) (total int) {
	w.Helper()
	db := w.db()
	for _, table := range tables {
		var count int
		must(w, db.QueryRow("SELECT count(*) FROM "+table).Scan(&count))
		total += count
	}
	return total
}

// logText is all that the engine has logged.
func (w *world) logText() string {
	var text strings.Builder
	for _, entry := range w.logs.All() {
		fmt.Fprintln(&text, entry.Message, entry.ContextMap())
	}
	return text.String()
}

func (w *world) expectLog(parts ...string) {
	w.Helper()
	contains(w, "the log", w.logText(), parts...)
}

// expectAudit checks that the audit log has a line "ACTOR ACTION TARGET" that starts with each of the texts.
func (w *world) expectAudit(lines ...string) {
	w.Helper()
	events, err := w.engine.Parts().Installation.Store.Read(w.Context()).Events(store.EventQuery{Limit: 1000})
	must(w, err)
	var text strings.Builder
	for _, event := range events {
		fmt.Fprintln(&text, event.Actor, event.Action, event.Target, event.Detail)
	}
	contains(w, "the audit log", text.String(), lines...)
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

func contains(t testing.TB, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s lacks %q:\n%s", what, part, text)
		}
	}
}

func lacks(t testing.TB, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%s holds %q:\n%s", what, part, text)
		}
	}
}

// eventually waits for background work. The bound only keeps a broken test from hanging.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// claimsOf reads a JWT's claims, unverified.
func claimsOf(t testing.TB, raw string) jwt.MapClaims {
	t.Helper()
	claims := jwt.MapClaims{}
	_, _, err := jwt.NewParser().ParseUnverified(raw, claims)
	must(t, err)
	return claims
}
