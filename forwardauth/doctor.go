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

// Doctor tries the live set-up of a config, and writes a line for each check, with
// the fix. It visits the URLs or, given none, the sites. If connect is a HOST:PORT,
// each visit goes there, whatever its host resolves to. It changes nothing.
//
// A check that fails makes healthy false. An error means that none could be made.
func Doctor(ctx context.Context, c Config, out io.Writer, connect string, urls ...string) (healthy bool, err error) {
	settings, env, err := newEnv(c, collect(nil))
	if err != nil {
		return false, err
	}
	d, err := doctor.New(env, connect, urls)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, doctor.Budget)
	defer cancel()
	if settings.Verifier != nil {
		v, err := verifier.New(env)
		if err != nil {
			return false, err
		}
		return d.Run(ctx, out, doctor.Installation{Follow: v.Sync})
	}
	opened, place, err := installation.Inspect(ctx, settings, env)
	found := doctor.Installation{Place: place, Err: err}
	if err == nil {
		defer func() { _ = opened.Store.Close() }() // nothing was written
		records := newServices(env, opened).directory
		found.Dangling = records.Dangling
		found.ImportedHashes = records.ImportedHashes
		found.Prove = func(id string) (string, error) { return probe.Sign(opened.Keys.Ring().Sign, id, time.Now()) }
	}
	return d.Run(ctx, out, found)
}
