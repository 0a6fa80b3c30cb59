package forwardauth

import (
	"context"
	"io"
	"time"

	"github.com/postern/postern/forwardauth/internal/guard/probe"
	"github.com/postern/postern/forwardauth/internal/guard/verifier"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/tools/doctor"
)

// Doctor tests the running deployment of a config. It writes a line to out for each check, with
// the fix if it fails. It requests the given URLs or, without any, the sites. If connect is a HOST:PORT,
// every request is sent there, whatever its host resolves to. It changes nothing.
//
// A check that fails makes healthy false. An error means that no check could be run.
func Doctor(ctx context.Context, c Config, out io.Writer, connect string, urls ...string) (healthy bool, err error) {
	settings, env, err := newEnv(c, collect(nil))
	if err != nil {
		return false, err
	}
	checks, err := doctor.New(env, connect, urls)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, doctor.Budget)
	defer cancel()
	if settings.Verifier != nil {
		follower, err := verifier.New(env)
		if err != nil {
			return false, err
		}
		return checks.Run(ctx, out, doctor.Installation{Follow: follower.Sync})
	}
	opened, place, err := installation.Inspect(ctx, settings, env)
	found := doctor.Installation{Place: place, Err: err}
	if err != nil {
		// A store that cannot be opened is a finding, and the other checks still run.
		return checks.Run(ctx, out, found)
	}
	defer func() { _ = opened.Store.Close() }() // nothing was written
	records := newServices(env, opened).directory
	found.RuleWarnings = records.Warnings.All
	found.ImportedHashes = records.Imports.CountImportedHashes
	found.Prove = func(id string) (string, error) { return probe.Sign(opened.Keys.Ring().Sign, id, time.Now()) }
	return checks.Run(ctx, out, found)
}
