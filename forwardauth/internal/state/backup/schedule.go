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

// TagPurpose is that of the tag by which an installation knows its own backups.
const TagPurpose = "backup names"

const (
	// retryAfter keeps a full disk from being filled again every few seconds.
	retryAfter = 5 * time.Minute
	// abandonedAfter is how long a backup under way may write nothing.
	abandonedAfter = 15 * time.Minute
	// clockSkew is how far ahead another replica's clock may be.
	clockSkew = time.Minute
	nameTime  = "20060102T150405Z"
)

var timeInName = regexp.MustCompile(`\d{8}T\d{6}Z`)

// Schedule writes one backup in each period. All that it knows is in the
// directory, so a restart changes nothing, and engines that share one take turns.
type Schedule struct {
	env    *core.Env
	opened *installation.Installation
	tags   keys.Sealer

	newest  atomic.Int64 // Unix seconds
	failure error
	retryAt time.Time
}

// NewSchedule returns the schedule of a config that has one.
func NewSchedule(env *core.Env, i *installation.Installation, tags keys.Sealer) *Schedule {
	s := &Schedule{env: env, opened: i, tags: tags}
	_, _ = s.own(s.tag(), env.Now()) // for the gauge; Run reports what fails
	env.Metrics.Gauge("postern_backup_timestamp_seconds", "When the newest scheduled backup in this server's directory began, or 0.",
		func() float64 { return float64(s.newest.Load()) })
	return s
}

// tag differs between installations, and for a copy of one that runs at another URL.
func (s *Schedule) tag() string {
	return fmt.Sprintf("%x", s.tags.MAC(TagPurpose, s.env.Settings.URL)[:6])
}

func fileName(tag string, began time.Time) string {
	return "postern-" + began.UTC().Format(nameTime) + "-" + tag + ".backup"
}

// Run writes a backup if one is due. Call it often, from one goroutine.
func (s *Schedule) Run(ctx context.Context) error {
	now := s.env.Now()
	if s.isDue(now) && !now.Before(s.retryAt) {
		s.failure = s.run(ctx, s.tag())
		if s.failure != nil {
			s.retryAt = now.Add(min(retryAfter, s.env.Settings.Backup.Every.Value()))
		}
	}
	return s.failure
}

func (s *Schedule) isDue(now time.Time) bool {
	period := s.env.Settings.Backup.Every.Value()
	// A name has only whole seconds.
	return s.newest.Load() < now.Truncate(period).Unix()
}

func (s *Schedule) run(ctx context.Context, tag string) error {
	plan := s.env.Settings.Backup
	if used, err := inUse(s.opened.Store.Read(ctx)); !used {
		return err
	}
	if err := os.MkdirAll(plan.Dir, 0o700); err != nil {
		return err
	}
	turn := filepath.Join(plan.Dir, ".postern-"+tag+".partial")
	if taken, err := take(turn); !taken {
		return err
	}
	// Not RemoveAll: if this turn was thought abandoned, what is in there is another's.
	defer func() { _ = os.Remove(turn) }()
	now := s.env.Now()
	earlier, err := s.own(tag, now)
	if err != nil || !s.isDue(now) {
		return err
	}
	path := filepath.Join(plan.Dir, fileName(tag, now))
	if err := build(ctx, s.opened, turn, func(built string) error { return store.RenameDurably(built, path) }); err != nil {
		return err
	}
	s.newest.Store(now.Unix())
	surplus := earlier[:max(len(earlier)+1-*plan.Keep, 0)]
	s.env.Log.Info("wrote a backup", zap.String("file", path), zap.Strings("removing", surplus))
	for _, name := range surplus {
		if err := os.Remove(filepath.Join(plan.Dir, name)); err != nil {
			s.env.Log.Error("an old backup cannot be removed", zap.Error(err))
		}
	}
	return nil
}

// own lists this schedule's files, oldest first, and notes the newest. One from
// the future, by a clock that was wrong, neither counts nor is removed.
func (s *Schedule) own(tag string, now time.Time) (names []string, err error) {
	entries, err := os.ReadDir(s.env.Settings.Backup.Dir)
	var newest int64
	for _, entry := range entries {
		began, err := time.Parse(nameTime, timeInName.FindString(entry.Name()))
		if err == nil && entry.Name() == fileName(tag, began) && entry.Type().IsRegular() && began.Before(now.Add(clockSkew)) {
			names = append(names, entry.Name())
			newest = began.Unix()
		}
	}
	s.newest.Store(newest)
	return names, err
}

// take makes a directory, which only one engine can. It clears away one whose maker was killed.
func take(turn string) (taken bool, err error) {
	if err := os.Mkdir(turn, 0o700); !errors.Is(err, fs.ErrExist) {
		return err == nil, err
	}
	abandoned := true
	err = filepath.Walk(turn, func(_ string, info fs.FileInfo, err error) error {
		abandoned = abandoned && err == nil && time.Since(info.ModTime()) > abandonedAfter
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	if abandoned {
		err = os.RemoveAll(turn)
	}
	return false, err
}
