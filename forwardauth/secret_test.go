package forwardauth_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func onSQLite(c *forwardauth.Config) {
	c.Database = ""
	c.Secret = ""
}

func TestLostKeyFile(t *testing.T) {
	for fault, lose := range map[string]func(file string) error{
		"is missing":          os.Remove,
		"is empty":            func(file string) error { return os.WriteFile(file, nil, 0o600) },
		"is not this store's": func(file string) error { return os.WriteFile(file, []byte("that of another installation"), 0o600) },
	} {
		t.Run(fault, func(t *testing.T) {
			w := NewWorld(t, onSQLite)
			file := filepath.Join(w.Config.DataDir, "postern.key")
			admin := w.Token("alice")
			opened := w.Parts.Installation
			Must(t, opened.Master.CheckFile(t.Context(), opened.Store), lose(file))

			w.API(admin, "PUT /api/sites/new.example.com", `{"allow": ["signed-in"]}`).Expect(201)
			Must(t, w.CatchUp(t.Context()))
			w.API(admin, "GET https://new.example.com/", "").Expect(200)
			Contains(t, "the running server's check", fmt.Sprint(opened.Master.CheckFile(t.Context(), opened.Store)), file+" "+fault)
			_, err := forwardauth.New(w.Config)
			Contains(t, "a start", fmt.Sprint(err), file+" "+fault, "restore --force")

			Must(t, forwardauth.Restore(t.Context(), w.Config, SeedFile(t), true))
			w.Replica().OnWiki("bob")
			if key, err := os.ReadFile(file); len(key) < 16 {
				t.Errorf("the keys are now sealed under %q: %v", key, err)
			}
		})
	}
}

func TestRollingANewSecret(t *testing.T) {
	const first, second = "the secret that came first", "the secret that came second"
	secrets := func(now, previous string) Tweak {
		return func(c *forwardauth.Config) {
			c.Secret = now
			c.PreviousSecret = previous
		}
	}
	old := NewWorld(t, secrets(first, ""))
	b := old.OnWiki("bob")
	file := filepath.Join(t.TempDir(), "backup")
	old.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, err := admin.Reseal(ctx)
		Contains(t, "with one secret", fmt.Sprint(err), `no "previous_secret"`)
		return admin.Backup(ctx, file)
	})

	both := old.Replica(secrets(second, first))
	both.ExpectLog("postern key reseal")
	Equal(t, "what every service can read", both.Parts.Env.Settings.PreviousSecret, "")
	old.Replica() // starting with both has moved nothing
	for _, want := range []bool{true, false} {
		both.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
			moved, err := admin.Reseal(ctx)
			Equal(t, "moved", moved, want)
			return err
		})
	}
	both.ExpectAudit("(command line) key.reseal")
	Must(t, both.CatchUp(t.Context()))
	b.At(both).Fetch(WikiURL).Expect(200)
	both.Replica().ExpectLog("remove it")
	Contains(t, "a replica that was left out", fmt.Sprint(old.CatchUp(t.Context())), "another secret")
	_, err := forwardauth.New(old.Config)
	Contains(t, "the old secret alone", fmt.Sprint(err), "another secret")

	after := old.Replica(secrets(second, ""))
	b.At(after).Fetch(WikiURL).Expect(200)
	Contains(t, "an old backup", fmt.Sprint(forwardauth.Restore(t.Context(), after.Config, file, true)), "previous_secret")
	Must(t, forwardauth.Restore(t.Context(), both.Config, file, true), after.CatchUp(t.Context()))
	b.At(after.Replica()).Fetch(WikiURL).Expect(200)

	for _, secret := range []string{"", first} {
		_, _, err := forwardauth.Validate(forwardauth.Config{URL: LoginURL, Secret: secret, PreviousSecret: first})
		Contains(t, "with no new secret", fmt.Sprint(err), `previous_secret: needs a new "secret"`)
	}
}
