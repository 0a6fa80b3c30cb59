package enginetest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Standby copies the database as it is. Promoting the copy puts it in place
// behind the engines' backs: no restore, no restart, not even a failed query.
func (w *World) Standby() (promote func()) {
	w.Helper()
	db := w.DB()
	prefix := "standby_" + strings.ToLower(token.Random()) + "_"
	list := "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
	unchecked := "PRAGMA foreign_keys = OFF"
	if w.Config.Database != "" {
		list = "SELECT table_name FROM information_schema.tables WHERE table_schema = current_schema()"
		unchecked = "SET session_replication_role = replica"
	}
	rows, err := db.Query(list)
	Must(w, err)
	defer func() { Must(w, rows.Close()) }()
	save := "BEGIN;"
	load := unchecked + "; BEGIN;"
	for rows.Next() {
		var table string
		Must(w, rows.Scan(&table))
		if !strings.HasPrefix(table, "standby_") {
			save += "CREATE TABLE " + prefix + table + " AS SELECT * FROM " + table + ";"
			load += "DELETE FROM " + table + "; INSERT INTO " + table + " SELECT * FROM " + prefix + table + ";"
		}
	}
	_, err = db.Exec(save + "COMMIT")
	Must(w, rows.Err(), err)
	return func() {
		w.Helper()
		_, err := db.Exec(load + "COMMIT")
		Must(w, err)
	}
}

// Replica starts another engine on the same store and clock.
func (w *World) Replica(tweaks ...Tweak) *World {
	config := w.Config
	for _, change := range tweaks {
		change(&config)
	}
	return StartWorld(w.TB, config, w.Clock)
}

// Reload replaces the engine with one whose config is the usual one, tweaked.
func (w *World) Reload(tweaks ...Tweak) *World {
	w.Helper()
	Must(w, w.Engine.Close())
	usual := BaseConfig()
	return w.Replica(append([]Tweak{func(c *forwardauth.Config) {
		c.Roles = usual.Roles
		c.Sites = usual.Sites
		c.Apps = usual.Apps
	}}, tweaks...)...)
}

// Verifier starts one with the login server's public keys, and has it guard the sites.
func (w *World) Verifier(tweaks ...Tweak) *World {
	w.Helper()
	file := filepath.Join(w.TempDir(), "keys.pem")
	w.CLI(func(_ context.Context, admin *forwardauth.Admin) error {
		exported, err := admin.ExportKeys()
		return errors.Join(err, os.WriteFile(file, []byte(exported), 0o600))
	})
	config := forwardauth.Config{
		URL: w.Config.URL, CookieDomains: w.Config.CookieDomains, Roles: w.Config.Roles, Sites: BaseConfig().Sites[:1],
		DataDir: filepath.Join(filepath.Dir(file), "data"), Verifier: &forwardauth.Verifier{PublicKey: file},
	}
	for _, change := range tweaks {
		change(&config)
	}
	w.Guard = StartWorld(w.TB, config, w.Clock)
	return w.Guard
}

func (w *World) Rotate(emergency bool) {
	w.Helper()
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.RotateKeys(ctx, emergency) })
}
