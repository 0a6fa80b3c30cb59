package enginetest

import (
	"context"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/installation"
)

// Parts are a login server's inside, for what no route shows.
type Parts struct {
	Env          *core.Env
	Installation *installation.Installation
	Sessions     *session.Manager
	Directory    *directory.Services
	Accounts     *federation.Accounts
}

// FromCommandLine asks a service of the directory for a real change, as the command line does.
var FromCommandLine = directory.Request{Actor: audit.CommandLine}

func (w *World) inspect(poll func(context.Context) error, services ...any) {
	w.poll = poll
	for _, service := range services {
		switch service := service.(type) {
		case *core.Env:
			w.Parts.Env = service
		case *installation.Installation:
			w.Parts.Installation = service
		case *session.Manager:
			w.Parts.Sessions = service
		case *directory.Services:
			w.Parts.Directory = service
		case *federation.Accounts:
			w.Parts.Accounts = service
		}
	}
}

// CatchUp does at once what the next poll would: of the store, or of a verifier's login server.
func (w *World) CatchUp(ctx context.Context) error {
	if w.poll == nil {
		return nil
	}
	return w.poll(ctx)
}

// SweepStore does at once what the engine's sweep does every minute.
func (w *World) SweepStore() {
	w.Helper()
	Must(w, w.Parts.Directory.Accounts.RemoveEnded(w.Context()))
	Must(w, w.Parts.Directory.Teams.RemoveEmpty(w.Context()))
	Must(w, w.Parts.Installation.Store.Sweep(w.Context(), w.Now(), w.Parts.Env.Settings.AuditRetention.Value()))
}
