package standalone

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) backupCommand() *cobra.Command {
	const short = `Write everything, keys included, to a new file, or with "-" to stdout`
	return interruptible(c.adminCommand("backup FILE", short, runBackup))
}

func runBackup(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
	const wrote = "Wrote %s. It holds the keys, so guard it like them."
	if args[0] != "-" {
		err := admin.Backup(cmd.Context(), args[0])
		return done(cmd, err, wrote, args[0])
	}
	if isTerminal(cmd.OutOrStdout()) {
		return errors.New("a backup is not for a terminal: send stdout to a file or a pipe, and run docker or ssh without -t")
	}
	stdout := untilDone{ctx: cmd.Context(), call: cmd.OutOrStdout().Write}
	err := admin.BackupTo(cmd.Context(), stdout)
	return done(cmd, err, wrote, "the backup")
}

func (c *cli) restoreCommand() *cobra.Command {
	var overwrite bool
	cmd := command(
		"restore FILE",
		`Fill the config's store, SQLite or PostgreSQL, from a backup, or with "-" from stdin`,
		func(cmd *cobra.Command, args []string) error {
			config, err := c.config(cmd, false)
			if err != nil {
				return err
			}
			name := args[0]
			switch {
			case name != "-":
				err = forwardauth.Restore(cmd.Context(), config, name, overwrite)
			case isTerminal(cmd.InOrStdin()):
				return errors.New("a backup cannot be typed: give stdin a file or a pipe, and run docker or ssh without -t")
			default:
				name = "the backup"
				err = forwardauth.RestoreFrom(cmd.Context(), config, untilDone{ctx: cmd.Context(), call: cmd.InOrStdin().Read}, overwrite)
			}
			if errors.Is(err, forwardauth.ErrNotEmpty) {
				return fmt.Errorf("%w: add --force to replace them", err)
			}
			return done(cmd, err, "Restored %s.", name)
		},
	)
	cmd.Flags().BoolVar(&overwrite, "force", false, "replace an installation that is in use")
	return interruptible(cmd)
}
