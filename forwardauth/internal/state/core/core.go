// Package core holds what every part of an engine may know: the settings, the
// rules in force, the log and the clock. None of it can change a record or sign anything.
package core

import (
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// bytesPerCaller is about what an ordinary caller takes of the cache.
const bytesPerCaller = 512

// Env is what every engine has, a verifier too.
type Env struct {
	Settings *config.Settings
	View     *validity.View
	Log      *zap.Logger
	Metrics  *metrics.Metrics
	Knocks   *rejections.List
	Now      func() time.Time
}

// NewEnv returns an Env whose view is still empty.
func NewEnv(settings *config.Settings, log *zap.Logger, now func() time.Time) *Env {
	shared := *settings
	shared.Secret = ""
	shared.PreviousSecret = ""
	shared.Database = "" // they open the store and the master key
	view := validity.NewView(int(settings.CacheSize / bytesPerCaller))
	return &Env{Settings: &shared, View: view, Log: log, Metrics: metrics.New(), Knocks: &rejections.List{}, Now: now}
}

// Snapshot returns the rules in force.
func (e *Env) Snapshot() *registry.Snapshot { return e.View.Snapshot() }
