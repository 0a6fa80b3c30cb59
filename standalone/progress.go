package standalone

import (
	"io"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/postern/postern/forwardauth"
)

// redrawInterval is the time between updates of the progress bar. A step that ends sooner is never shown.
const redrawInterval = 300 * time.Millisecond

func isTerminal(stream any) bool {
	file, isFile := stream.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

// watchOn returns a progress watcher that shows each step on one line of a terminal, and clears the line afterwards.
func watchOn(terminal io.Writer) func(forwardauth.Step) (end func()) {
	return func(step forwardauth.Step) func() {
		ticker := time.NewTicker(redrawInterval)
		ended := make(chan struct{})
		var drawing sync.WaitGroup
		drawing.Go(func() { draw(terminal, step, ticker.C, ended) })
		return func() {
			ticker.Stop()
			close(ended)
			drawing.Wait()
		}
	}
}

// draw updates the progress bar at each tick until the step ends. It ignores errors, because a closed terminal is no
// reason to stop the work.
func draw(terminal io.Writer, step forwardauth.Step, ticks <-chan time.Time, ended <-chan struct{}) {
	total := step.Total
	if total == 0 {
		total = -1 // a spinner
	}
	options := []progressbar.Option{
		progressbar.OptionSetWriter(terminal), progressbar.OptionSetDescription(step.Name), progressbar.OptionShowBytes(step.InBytes),
		progressbar.OptionSetWidth(15), progressbar.OptionSetSpinnerChangeInterval(0),
	}
	if step.Done != nil {
		options = append(options, progressbar.OptionShowCount())
	}
	var bar *progressbar.ProgressBar
	for {
		select {
		case <-ended:
			if bar != nil {
				_ = bar.Clear()
			}
			return
		case <-ticks:
		}
		if bar == nil {
			bar = progressbar.NewOptions64(total, options...)
		}
		if step.Done == nil {
			_ = bar.Add(1) // turns the spinner
			continue
		}
		done := step.Done()
		if total > 0 {
			// The total is an estimate, and the library does not clear a bar that has reached it.
			done = min(done, total-1)
		}
		_ = bar.Set64(done)
	}
}
