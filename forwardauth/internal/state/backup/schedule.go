package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// TagPurpose is the MAC purpose of the tag in a file name by which an installation recognises its own backups.
const TagPurpose = "backup names"

const (
	// retryAfter keeps a full disk from being filled again every few seconds.
	retryAfter = 5 * time.Minute
	// abandonedAfter is how long a backup may go without writing before its lock is considered stale.
	abandonedAfter = 15 * time.Minute
	// clockSkew is how far ahead another replica's clock may be.
	clockSkew      = time.Minute
	nameTimeLayout = "20060102T150405Z"
)

var timeInName = regexp.MustCompile(`\d{8}T\d{6}Z`)

// Schedule writes one backup in each period. It keeps its state in the backup directory,
// so a restart does not affect it, and engines that share the directory do not duplicate backups.
type Schedule struct {
	env          *core.Env
	installation *installation.Installation
	tags         keys.Sealer

	newest  atomic.Int64 // Unix seconds
	failure error
	retryAt time.Time
}

// NewSchedule returns the schedule of a config that has backups enabled.
func NewSchedule(env *core.Env, i *installation.Installation, tags keys.Sealer) *Schedule {
	s := &Schedule{env: env, installation: i, tags: tags}
	_, _ = s.listBackups(s.tag(), env.Now()) // This initialises the gauge. Run reports any error.
	env.Metrics.Gauge("postern_backup_timestamp_seconds", "When the newest scheduled backup in this server's directory began, or 0.",
		func() float64 { return float64(s.newest.Load()) })
	return s
}

// tag identifies this installation's backups. A copy of the installation that runs at another URL has a different tag.
func (s *Schedule) tag() string {
	return fmt.Sprintf("%x", s.tags.MAC(TagPurpose, s.env.Settings.URL)[:6])
}

func fileName(tag string, began time.Time) string {
	return "postern-" + began.UTC().Format(nameTimeLayout) + "-" + tag + ".backup"
}

// Run writes a backup if one is due. Call it often, from one goroutine.
func (s *Schedule) Run(ctx context.Context) error {
	now := s.env.Now()
	if s.isDue(now) && !now.Before(s.retryAt) {
		s.failure = s.writeIfDue(ctx, s.tag())
		if s.failure != nil {
			s.retryAt = now.Add(min(retryAfter, s.env.Settings.Backup.Every.Value()))
		}
	}
	return s.failure
}

func (s *Schedule) isDue(now time.Time) bool {
	period := s.env.Settings.Backup.Every.Value()
	// The time in a file name has only whole seconds.
	return s.newest.Load() < now.Truncate(period).Unix()
}

func (s *Schedule) writeIfDue(ctx context.Context, tag string) error {
	settings := s.env.Settings.Backup
	used, err := inUse(s.installation.Store.Read(ctx))
	if err != nil {
		return err
	}
	if !used {
		return nil
	}
	if err := os.MkdirAll(settings.Dir, 0o700); err != nil {
		return err
	}
	lockDir := filepath.Join(settings.Dir, ".postern-"+tag+".partial")
	locked, err := tryLock(lockDir)
	if err != nil {
		return err
	}
	if !locked {
		return nil
	}
	// This must not be RemoveAll. If another engine took over the lock as stale, the directory holds that engine's files.
	defer func() { _ = os.Remove(lockDir) }()

	now := s.env.Now()
	earlier, err := s.listBackups(tag, now)
	if err != nil {
		return err
	}
	if !s.isDue(now) {
		return nil // Another engine has written this period's backup.
	}
	path := filepath.Join(settings.Dir, fileName(tag, now))
	err = build(ctx, s.installation, lockDir, func(built string) error {
		return store.RenameDurably(built, path)
	})
	if err != nil {
		return err
	}
	s.newest.Store(now.Unix())

	surplus := earlier[:max(len(earlier)+1-*settings.Keep, 0)]
	s.env.Log.Info("wrote a backup", zap.String("file", path), zap.Strings("removing", surplus))
	for _, name := range surplus {
		if err := os.Remove(filepath.Join(settings.Dir, name)); err != nil {
			s.env.Log.Error("an old backup cannot be removed", zap.Error(err))
		}
	}
	return nil
}

// listBackups lists this schedule's files, oldest first, and records the time of the newest.
// It ignores a file that a wrong clock dated in the future, so such a file is neither counted nor removed.
func (s *Schedule) listBackups(tag string, now time.Time) ([]string, error) {
	// After an error there may still be entries, and the newest time must be recorded either way.
	entries, readErr := os.ReadDir(s.env.Settings.Backup.Dir)
	var names []string
	var newest int64
	for _, entry := range entries {
		began, err := time.Parse(nameTimeLayout, timeInName.FindString(entry.Name()))
		if err != nil {
			continue
		}
		if entry.Name() == fileName(tag, began) && entry.Type().IsRegular() && began.Before(now.Add(clockSkew)) {
			names = append(names, entry.Name())
			newest = began.Unix()
		}
	}
	s.newest.Store(newest)
	return names, readErr
}

// tryLock takes a lock by creating a directory, which only one engine can do.
// If the directory was left by a process that was killed, tryLock removes it, so that the next attempt succeeds.
func tryLock(dir string) (bool, error) {
	err := os.Mkdir(dir, 0o700)
	if errors.Is(err, fs.ErrExist) {
		return false, removeIfAbandoned(dir)
	}
	if err != nil {
		return false, err
	}
	return true, nil
}

// removeIfAbandoned removes a directory in which nothing has been modified for [abandonedAfter].
func removeIfAbandoned(dir string) error {
	active := false
	err := filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			active = true // The owner has just renamed or removed the file.
			return nil
		}
		if err != nil {
			return err
		}
		if time.Since(info.ModTime()) <= abandonedAfter {
			active = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	if active {
		return nil
	}
	return os.RemoveAll(dir)
}
