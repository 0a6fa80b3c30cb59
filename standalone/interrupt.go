package standalone

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
)

// interruptible has a signal end a command's context, and not the process, so
// that it can remove its temporary files.
func interruptible(cmd *cobra.Command) *cobra.Command {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// Asking for a signal would undo nohup.
		signals := slices.DeleteFunc([]os.Signal{os.Interrupt, syscall.SIGHUP}, signal.Ignored)
		ctx, stop := signal.NotifyContext(cmd.Context(), append(signals, syscall.SIGTERM)...)
		defer stop()
		context.AfterFunc(ctx, stop) // a second signal ends the process at once
		// Now a write to a closed stdout fails, where it would end the process.
		brokenPipes := make(chan os.Signal, 1)
		signal.Notify(brokenPipes, syscall.SIGPIPE)
		defer signal.Stop(brokenPipes)

		cmd.SetContext(ctx)
		err := run(cmd, args)
		if err != nil && ctx.Err() != nil {
			return fmt.Errorf("stopped: %w", context.Cause(ctx))
		}
		return err
	}
	return cmd
}

// untilDone is a Read or a Write that gives up on a stalled pipe when its context ends.
type untilDone struct {
	ctx  context.Context
	call func([]byte) (int, error)
}

func (u untilDone) Write(data []byte) (int, error) { return u.Read(data) }

func (u untilDone) Read(data []byte) (int, error) {
	var count int
	finished := make(chan error, 1)
	go func() {
		var err error
		count, err = u.call(data)
		finished <- err
	}()
	select {
	case err := <-finished:
		return count, err
	case <-u.ctx.Done():
		return 0, u.ctx.Err()
	}
}
