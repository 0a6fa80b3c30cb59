package standalone

import (
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

func TestProgressIsDrawnAndWiped(t *testing.T) {
	count := func(done int64) func() int64 { return func() int64 { return done } }
	drawn := func(step forwardauth.Step, times int) string {
		var terminal strings.Builder
		ticks := make(chan time.Time)
		ended := make(chan struct{})
		go func() {
			for range times {
				ticks <- time.Time{}
			}
			close(ended)
		}()
		draw(&terminal, step, ticks, ended)
		return terminal.String()
	}
	for want, step := range map[string]forwardauth.Step{
		"25%":     {Name: "Copying", Total: 200, Done: count(50)},
		"99%":     {Name: "Copying more than was guessed", Total: 200, Done: count(250)},
		"MB":      {Name: "Reading", InBytes: true, Done: count(5_000_000)},
		"Opening": {Name: "Opening"},
	} {
		if text := drawn(step, 2); !strings.Contains(text, want) || !strings.HasSuffix(text, " \r") || strings.Contains(text, "\n") {
			t.Errorf("%s: got %q", step.Name, text)
		}
		if text := drawn(step, 0); text != "" {
			t.Errorf("%s, ended at once: got %q", step.Name, text)
		}
	}
}
