// Package core defines [Env], which holds what every part of an engine may use: the settings, the current rules,
// the log and the clock. Nothing in it can change a record or sign anything.
package core

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// bytesPerCaller is the approximate size of a typical caller in the identity cache.
const bytesPerCaller = 512

// Env holds the dependencies that every engine has, whether it is a login server or a verifier.
type Env struct {
	Settings   *config.Settings
	View       *validity.View
	Log        *zap.Logger
	Metrics    *metrics.Metrics
	Rejections *rejections.List
	Now        func() time.Time
}

// NewEnv returns an Env whose view has no rules yet.
func NewEnv(settings *config.Settings, log *zap.Logger, now func() time.Time) *Env {
	// The shared copy leaves out the settings that give access to the store and its keys.
	shared := *settings
	shared.Secret = ""
	shared.PreviousSecret = ""
	shared.Database = ""
	return &Env{
		Settings:   &shared,
		View:       validity.NewView(int(settings.CacheSize / bytesPerCaller)),
		Log:        log,
		Metrics:    metrics.New(),
		Rejections: &rejections.List{},
		Now:        now,
	}
}

// Snapshot returns the current rules.
func (e *Env) Snapshot() *registry.Snapshot {
	return e.View.Snapshot()
}

// Options holds the values that an engine's options set. The type is internal,
// so that the public API can offer only the log while tests can set the other fields.
type Options struct {
	Log *zap.Logger
	Now func() time.Time
	// Inspect, if set, receives the internals of an engine once it has started: a function that
	// runs one poll (nil if the engine does not poll), and the services of a login server.
	Inspect func(poll func(context.Context) error, services ...any)
}
