package core

import (
	"context"
	"time"

	"go.uber.org/zap"
)

// Options are what an engine's options set. The type is internal, so that
// programs are offered the log alone and tests the rest.
type Options struct {
	Log *zap.Logger
	Now func() time.Time
	// Inspect, if set, is shown a started engine's inside: what its next poll
	// would do (nil if it does not poll), and a login server's services.
	Inspect func(poll func(context.Context) error, services ...any)
}
