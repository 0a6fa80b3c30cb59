package enginetest

import (
	"context"
	"log/slog"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// Libraries log through slog, which would bury a failure.
func init() { slog.SetDefault(slog.New(slog.DiscardHandler)) }

// World is an engine, its clock and its log.
type World struct {
	testing.TB
	Config  forwardauth.Config
	Engine  *forwardauth.Engine
	Handler http.Handler
	Logs    *observer.ObservedLogs
	Clock   *atomic.Int64 // Unix milliseconds; it moves only when a test moves it
	// Guard, if set, judges requests to sites in the engine's place.
	Guard *World
	Parts Parts
	poll  func(context.Context) error
}

func NewWorld(t testing.TB, tweaks ...Tweak) *World {
	t.Helper()
	config := BaseConfig()
	EmptyStore(t, &config)
	for _, change := range tweaks {
		change(&config)
	}
	Must(t, forwardauth.Restore(t.Context(), config, SeedFile(t), false))
	return StartWorld(t, config, nil)
}

// StartWorld starts an engine on whatever its store holds.
func StartWorld(t testing.TB, config forwardauth.Config, clock *atomic.Int64) *World {
	t.Helper()
	if clock == nil {
		clock = new(atomic.Int64)
		clock.Store(time.Now().Truncate(time.Second).UnixMilli())
	}
	w := &World{TB: t, Config: config, Clock: clock}
	lines, logs := observer.New(zap.DebugLevel)
	engine, err := forwardauth.New(config, forwardauth.WithLogger(zap.New(lines)), func(o *core.Options) {
		o.Now = w.Now
		o.Inspect = w.inspect
	})
	Must(t, err)
	t.Cleanup(func() { Must(t, engine.Close()) })
	w.Engine = engine
	w.Handler = engine.Handler()
	w.Logs = logs
	return w
}

func (w *World) Now() time.Time { return time.UnixMilli(w.Clock.Load()) }

func (w *World) Advance(by time.Duration) { w.Clock.Add(by.Milliseconds()) }

func (w *World) Token(user string, hosts ...string) string {
	w.Helper()
	_, secret, err := w.Parts.Directory.SelfService.CreateToken(
		w.Context(),
		audit.CommandLine,
		directory.Named(user),
		forwardauth.TokenSpec{Name: token.Random(), Hosts: hosts},
	)
	Must(w, err)
	return secret
}
