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

// interruptible makes a signal cancel the command's context instead of ending the process, so that the command can
// remove its temporary files.
func interruptible(cmd *cobra.Command) *cobra.Command {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// Leave ignored signals alone, because subscribing to one would undo nohup.
		signals := slices.DeleteFunc([]os.Signal{os.Interrupt, syscall.SIGHUP}, signal.Ignored)
		ctx, stop := signal.NotifyContext(cmd.Context(), append(signals, syscall.SIGTERM)...)
		defer stop()
		context.AfterFunc(ctx, stop) // a second signal ends the process at once
		// With SIGPIPE handled, a write to a closed stdout returns an error instead of ending the process.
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

// untilDone wraps a Read or Write function, and stops waiting for it when the context ends. Without it, a stalled pipe
// would keep an interrupted command running.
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
