package forwardauth

import (
	"context"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/backup"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// startUpkeep begins the background work that serves the operator, and no request.
func (e *Engine) startUpkeep(settings *config.Settings) {
	opened := e.services.opened
	if plan := settings.Backup; plan != nil {
		schedule := backup.NewSchedule(e.env, opened, opened.Keys.Only(backup.TagPurpose))
		e.jobs.Every(min(plan.Every.Value()/4, 5*time.Second), "the scheduled backup", schedule.Run)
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
		if needed, err := opened.Master.NeedsPrevious(opened.Store.Read(context.Background())); needed {
			e.env.Log.Warn(`the stored keys are still under "previous_secret": once every replica has the new "secret", run "postern key reseal"`)
		} else if err == nil {
			e.env.Log.Warn(`the stored keys no longer need "previous_secret": remove it`)
		}
	}
}
