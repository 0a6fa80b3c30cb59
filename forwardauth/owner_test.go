//go:build unix

package forwardauth_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestWhatRootMakesBelongsToTheService(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can give files away")
	}
	const service = 4321
	for name, command := range map[string]func(forwardauth.Config) error{
		"user add": func(c forwardauth.Config) error {
			admin, err := forwardauth.OpenAdmin(t.Context(), c)
			Must(t, err)
			t.Cleanup(func() { Must(t, admin.Close()) }) // so that its journal is looked at too
			return admin.AddUser(t.Context(), "kim", forwardauth.UserChange{})
		},
		"restore": func(c forwardauth.Config) error { return forwardauth.Restore(t.Context(), c, SeedFile(t), false) },
	} {
		for _, below := range []string{".", "share/postern"} {
			home := t.TempDir()
			roots := filepath.Join(home, "roots-own")
			Must(t, os.Chown(home, service, service), os.WriteFile(roots, nil, 0o600), command(forwardauth.Config{URL: LoginURL, DataDir: filepath.Join(home, below)}))
			Contains(t, "the files", JsonText(filesIn(t, filepath.Join(home, below))), "postern.db", "postern.key")
			Must(t, filepath.Walk(home, func(path string, info fs.FileInfo, err error) error {
				Must(t, err)
				Equal(t, name+": the service owns "+path, info.Sys().(*syscall.Stat_t).Uid == service, path != roots)
				return nil
			}))
		}
	}
}
