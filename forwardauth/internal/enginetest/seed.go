package enginetest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/postern/postern/forwardauth"
)

// seed is a backup with keys and four users, made once and on demand since both are
// slow to make: alice (admin, staff), bob (staff), mallory (staff) and guest.
var seed = sync.OnceValues(func() ([]byte, error) {
	dir, err := os.MkdirTemp("", "postern-test")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	file := filepath.Join(dir, "seed.db")
	if err := makeSeed(dir, file); err != nil {
		return nil, err
	}
	return os.ReadFile(file)
})

// SeedFile returns the path of a copy of the seed, to restore from.
func SeedFile(t testing.TB) string {
	t.Helper()
	backup, err := seed()
	file := filepath.Join(t.TempDir(), "seed.db")
	Must(t, err, os.WriteFile(file, backup, 0o600))
	return file
}

func makeSeed(dir, file string) error {
	ctx := context.Background()
	admin, err := forwardauth.OpenAdmin(ctx, forwardauth.Config{URL: LoginURL, DataDir: dir})
	if err != nil {
		return err
	}
	staff := []string{"staff"}
	for name, change := range map[string]forwardauth.UserChange{
		"alice": {Groups: staff, Roles: []string{"admin"}, Email: new("alice@example.com"), DisplayName: new("Alice Ö")},
		"bob":   {Groups: staff, Email: new("bob+x@example.com")}, "mallory": {Groups: staff}, "guest": {},
	} {
		change.Password = new(GoodPassword)
		err = errors.Join(err, admin.AddUser(ctx, name, change))
	}
	return errors.Join(err, admin.Backup(ctx, file), admin.Close())
}
