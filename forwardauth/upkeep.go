package forwardauth

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/backup"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// startUpkeep starts the maintenance jobs: health checks, scheduled backups and the audit stream. No request depends on them.
func (e *Engine) startUpkeep(settings *config.Settings) {
	opened := e.services.opened
	e.jobs.Every(validity.PollInterval, "reporting a newer format", e.haltReporter())
	e.jobs.Every(time.Second, "writing to the store", opened.Store.CheckWritable)
	e.env.Metrics.Gauge("postern_store_writable", "Whether the store takes writes: 0 while it is read-only, or its disk is full.",
		func() float64 { return metrics.FromBool(opened.Store.WriteFault() == "") })
	if plan := settings.Backup; plan != nil {
		schedule := backup.NewSchedule(e.env, opened, opened.Keys.ForPurposes(backup.TagPurpose))
		e.jobs.Every(min(plan.Every.Value()/4, 5*time.Second), "the scheduled backup", func(ctx context.Context) error {
			// A backup of a newer format would lack its new tables, and would take the place of a whole one.
			if err := opened.Store.CheckFormat(ctx); err != nil {
				return err
			}
			return schedule.Run(ctx)
		})
	}
	if settings.LogAudit {
		e.jobs.Every(time.Second, "logging audit events", audit.Stream(e.env, opened.Store))
	}
	if settings.Secret == "" {
		e.jobs.Every(time.Minute, "checking the key file, which the next start needs,", func(ctx context.Context) error {
			return opened.Master.CheckFile(ctx, opened.Store)
		})
	}
	if settings.PreviousSecret != "" {
		e.logPreviousSecret()
	}
}

// logPreviousSecret tells the operator what is left to do after a change of the secret.
func (e *Engine) logPreviousSecret() {
	opened := e.services.opened
	needed, err := opened.Master.NeedsPrevious(opened.Store.Read(context.Background()))
	switch {
	case err != nil:
		e.env.Log.Warn(`cannot tell whether the stored keys still need "previous_secret"`, zap.Error(err))
	case needed:
		e.env.Log.Warn(`the stored keys are still under "previous_secret": once every replica has the new "secret", run "postern key reseal"`)
	default:
		e.env.Log.Warn(`the stored keys no longer need "previous_secret": remove it`)
	}
}

// haltReporter returns a job that logs one line when this replica stops for a newer format, and one if it resumes.
func (e *Engine) haltReporter() func(context.Context) error {
	reported := false
	return func(context.Context) error {
		cause := e.env.View.Halted()
		switch {
		case cause != nil && !reported:
			e.env.Log.Error("this replica has stopped serving: " + cause.Error())
		case cause == nil && reported:
			e.env.Log.Info("this replica serves again: the store is back at its format")
		}
		reported = cause != nil
		return nil
	}
}

// whyNotReady returns the reason that /readyz reports, or "" if the engine is ready.
func (e *Engine) whyNotReady() string {
	if cause := e.env.View.Halted(); cause != nil {
		return cause.Error()
	}
	if !e.isReady() || !e.env.View.IsFresh() {
		return "cannot reach the store or, in a verifier, the login server; the log says why"
	}
	if e.services != nil {
		if fault := e.services.opened.Store.WriteFault(); fault != "" {
			return fault + ", so nobody can sign in"
		}
	}
	return ""
}
