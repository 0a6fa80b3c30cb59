package forwardauth_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func filesIn(t *testing.T, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	Must(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestBackupThroughAStream(t *testing.T) {
	w := NewWorld(t)
	b := w.OnWiki("bob")
	_, err := w.DB().Exec("INSERT INTO postern_meta VALUES ('gone', $1)", string(bytes.Repeat([]byte("deleted long ago "), 5000)))
	Must(t, err)
	_, err = w.DB().Exec("DELETE FROM postern_meta WHERE name = 'gone'")
	Must(t, err)
	var stream bytes.Buffer
	var steps []string
	watched := forwardauth.WithProgress(t.Context(), func(step forwardauth.Step) func() {
		return func() {
			if step.Total > 0 && step.Done() > step.Total/2 {
				steps = append(steps, step.Name)
			}
		}
	})
	w.CLI(func(_ context.Context, admin *forwardauth.Admin) error { return admin.BackupTo(watched, &stream) })
	whole := stream.Bytes()
	Equal(t, "deleted rows in it", bytes.Contains(whole, []byte("deleted long ago")), false)

	for _, size := range []int{0, 100, len(whole) / 2, len(whole) - 4096, len(whole) - 1} {
		err := forwardauth.RestoreFrom(t.Context(), w.Config, bytes.NewReader(whole[:size]), true)
		Contains(t, fmt.Sprint("its first ", size, " bytes"), fmt.Sprint(err), "the input cannot be read as a backup")
	}
	config := w.Config
	EmptyStore(t, &config)
	Must(t, forwardauth.RestoreFrom(watched, config, &stream, false))
	b.At(StartWorld(t, config, w.Clock)).Fetch(WikiURL).Expect(200, "hello bob")
	Contains(t, "the steps that got far", fmt.Sprint(steps), "[Copying", "Sending the backup Copying records]")
}

func TestBackupHoldsUpNoLoginAndLeavesNothingIfStopped(t *testing.T) {
	w := NewWorld(t)
	dir := t.TempDir()
	stoppable, stop := context.WithCancel(t.Context())
	defer stop()
	watched := forwardauth.WithProgress(stoppable, func(forwardauth.Step) func() {
		Equal(t, "files under way", len(filesIn(t, dir)), 1)
		w.OnWiki("bob")
		stop()
		return func() {}
	})
	w.CLI(func(_ context.Context, admin *forwardauth.Admin) error {
		Contains(t, "the backup", fmt.Sprint(admin.Backup(watched, filepath.Join(dir, "backup"))), "writing a backup in "+dir)
		return nil
	})
	Equal(t, "files left", len(filesIn(t, dir)), 0)
}
