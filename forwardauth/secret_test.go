package forwardauth_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func onSQLite(c *forwardauth.Config) { c.Database, c.Secret = "", "" }

func TestLostKeyFile(t *testing.T) {
	for fault, lose := range map[string]func(file string) error{
		"is missing":          os.Remove,
		"is empty":            func(file string) error { return os.WriteFile(file, nil, 0o600) },
		"is not this store's": func(file string) error { return os.WriteFile(file, []byte("that of another installation"), 0o600) },
	} {
		t.Run(fault, func(t *testing.T) {
			w := NewWorld(t, onSQLite)
			file, admin, opened := filepath.Join(w.Config.DataDir, "postern.key"), w.Token("alice"), w.Parts.Installation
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
