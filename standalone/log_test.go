package standalone

import (
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth"
)

func TestAuditEventsAreNeverThinned(t *testing.T) {
	const lines = 5000
	for _, level := range []zap.AtomicLevel{zap.NewAtomicLevel(), zap.NewAtomicLevelAt(zap.ErrorLevel)} {
		var out strings.Builder
		log := newLog(&out, level).With(zap.String("replica", "one"))
		for range lines {
			log.Named(forwardauth.AuditLogger).Info("event")
			log.Info("noise")
		}
		events := strings.Count(out.String(), `"event"`)
		noise := strings.Count(out.String(), `"noise"`)
		if events != lines || noise == lines || (noise > 0) != level.Enabled(zap.InfoLevel) {
			t.Errorf("at level %s: %d events and %d other lines", level, events, noise)
		}
	}
}
