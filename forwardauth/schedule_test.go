package forwardauth_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/backup"
)

// scheduleOf returns a schedule that runs only when the test says so.
func scheduleOf(w *World, dir string) *backup.Schedule {
	env := *w.Parts.Env
	settings := *w.Parts.Env.Settings
	env.Settings = &settings
	settings.Backup = &forwardauth.Backup{Dir: dir, Every: forwardauth.Duration(time.Hour), Keep: new(2)}
	return backup.NewSchedule(&env, w.Parts.Installation, w.Parts.Installation.Keys.ForPurposes(backup.TagPurpose))
}

func TestScheduledBackups(t *testing.T) {
	w := NewWorld(t)
	dir := filepath.Join(t.TempDir(), "backups")
	b := w.OnWiki("bob")
	one := scheduleOf(w, dir)
	two := scheduleOf(w.Replica(), dir)
	// The second replica comes while the first is writing, and again afterwards.
	Must(t, one.Run(forwardauth.WithProgress(t.Context(), func(forwardauth.Step) func() {
		Must(t, two.Run(t.Context()))
		Equal(t, "the hidden directory alone", len(filesIn(t, dir)), 1)
		return func() {}
	})))
	w.Advance(time.Second - time.Millisecond)
	Must(t, two.Run(t.Context()), scheduleOf(w, dir).Run(t.Context()))
	first := filesIn(t, dir)
	Equal(t, "backups in one period", len(first), 1)
	Equal(t, "backups written", strings.Count(w.LogText(), "wrote a backup"), 1)

	Must(t, scheduleOf(w.Replica(func(c *forwardauth.Config) { c.URL = "https://staging.example.com" }), dir).Run(t.Context()))
	for _, name := range []string{"a-manual.backup", first[0] + ".age", "old-" + first[0], "postern-2999" + first[0][12:]} {
		Must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	foreign := slices.DeleteFunc(filesIn(t, dir), func(name string) bool { return name == first[0] })
	Equal(t, "the files of others", len(foreign), 5)
	var written []string
	for _, schedule := range []*backup.Schedule{two, one, two} {
		w.Advance(time.Hour)
		Must(t, schedule.Run(t.Context()))
		written = append(written, "postern-"+w.Now().UTC().Format("20060102T150405")+first[0][23:])
	}
	Equal(t, "what is kept", filesIn(t, dir), slices.Sorted(slices.Values(append(foreign, written[1:]...))))

	config := w.Config
	EmptyStore(t, &config)
	Must(t, forwardauth.Restore(t.Context(), config, filepath.Join(dir, written[2]), false))
	b.At(StartWorld(t, config, w.Clock)).Fetch(WikiURL).Expect(200)
}

func TestScheduledBackupsAfterAFault(t *testing.T) {
	w := NewWorld(t)
	dir := t.TempDir()
	schedule := scheduleOf(w, dir)
	for range 2 {
		w.Advance(time.Hour)
		Must(t, schedule.Run(t.Context()))
	}
	before := filesIn(t, dir)
	w.Advance(time.Hour)
	var turn string
	stoppable, stop := context.WithCancel(t.Context())
	defer stop()
	err := schedule.Run(forwardauth.WithProgress(stoppable, func(forwardauth.Step) func() {
		turn = filepath.Join(dir, filesIn(t, dir)[0])
		stop()
		return func() {}
	}))
	Contains(t, "a failure, and at once again", fmt.Sprint(err)+" and "+fmt.Sprint(schedule.Run(t.Context())), "and writing a backup")
	Equal(t, "after a failure", filesIn(t, dir), before)

	// What a killed server leaves.
	partial := filepath.Join(turn, "backup.db")
	then := time.Now().Add(-time.Hour)
	Must(t, os.Mkdir(turn, 0o700), os.WriteFile(partial, nil, 0o600), os.Chtimes(turn, then, then))
	w.Advance(5 * time.Minute)
	Must(t, schedule.Run(t.Context()), schedule.Run(t.Context()))
	Equal(t, "while it may be alive", filesIn(t, dir)[1:], before)
	Must(t, os.Chtimes(partial, then, then), schedule.Run(t.Context()), schedule.Run(t.Context()))
	after := filesIn(t, dir)
	Equal(t, "once it is not", []any{len(after), after[0]}, []any{2, before[1]})
}

func TestAnEngineKeepsItsSchedule(t *testing.T) {
	plan := &forwardauth.Backup{Dir: t.TempDir(), Every: forwardauth.Duration(time.Second)}
	w := NewWorld(t, func(c *forwardauth.Config) { c.Backup = plan })
	Eventually(t, "a backup", func() bool { return w.Metric("postern_backup_timestamp_seconds") == float64(w.Now().Unix()) })
	Equal(t, "the gauge after a reload", w.Reload().Metric("postern_backup_timestamp_seconds"), float64(w.Now().Unix()))

	_, _, err := forwardauth.Validate(forwardauth.Config{URL: LoginURL, Backup: &forwardauth.Backup{Keep: new(0)}, Verifier: &forwardauth.Verifier{}})
	Contains(t, "a bad plan", fmt.Sprint(err), "backup.dir: is missing", "backup.keep: is 0", "backup: needs a store")
}
