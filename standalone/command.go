package standalone

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

// cli holds the state that all commands share.
type cli struct {
	load Loader
	path string

	// These say where the most recently loaded config came from, if not from a file.
	isTrial       bool
	isEnvironment bool
}

// Command returns the "postern" command, which reads its config with load.
// Results go to stdout, and all else to stderr.
func Command(load Loader) *cobra.Command {
	c := &cli{load: load}
	root := &cobra.Command{
		Use: "postern", Short: "Single sign-on for anything behind nginx, Caddy or Traefik",
		Version: forwardauth.Version(), SilenceUsage: true,
	}
	root.PersistentFlags().StringVarP(&c.path, "config", "c", "", "the config `FILE`")
	root.AddCommand(
		c.serveCommand(), c.checkCommand(), c.healthCommand(), c.doctorCommand(), c.explainCommand(), c.whoCommand(), versionCommand(),
		group("user", "Manage users", c.userCommands()...),
		group("token", "Manage API tokens", c.tokenCommands()...),
		group("key", "Manage keys", c.keyCommands()...),
		c.backupCommand(), c.restoreCommand(),
	)
	return root
}

// group returns a parent command. It fails on an unknown subcommand, for which cobra would exit successfully by
// default.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{
		Use:   name,
		Short: short,
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	parent.AddCommand(commands...)
	return parent
}

// command returns a command that requires exactly the arguments named in usage, and shows its progress on a terminal.
func command(usage, short string, run func(cmd *cobra.Command, args []string) error) *cobra.Command {
	watched := func(cmd *cobra.Command, args []string) error {
		if isTerminal(cmd.ErrOrStderr()) {
			cmd.SetContext(forwardauth.WithProgress(cmd.Context(), watchOn(cmd.ErrOrStderr())))
		}
		return run(cmd, args)
	}
	checkArgs := func(cmd *cobra.Command, args []string) error {
		if len(args) != strings.Count(usage, " ") {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
	return &cobra.Command{Use: usage, Short: short, RunE: watched, SilenceUsage: true, Args: checkArgs}
}

// adminCommand returns a command that works directly on the store, whether or not a server is running.
func (c *cli) adminCommand(
	usage, short string,
	run func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error,
) *cobra.Command {
	return command(usage, short, func(cmd *cobra.Command, args []string) error {
		config, err := c.config(cmd, false)
		if err != nil {
			return err
		}
		// Say so when a new store is created. Under sudo or cron, the default directory may not be the server's.
		_, err = os.Stat(config.DataDir)
		if config.Database == "" && config.Verifier == nil && errors.Is(err, fs.ErrNotExist) {
			cmd.PrintErrln("Starting a new installation in", config.DataDir)
		}
		admin, err := forwardauth.OpenAdmin(cmd.Context(), config)
		if err != nil {
			return err
		}
		err = run(cmd, admin, args)
		return errors.Join(err, admin.Close())
	})
}

// config loads the config, and prints its warnings if warn is true. The warning that the trial config is in use is
// always printed.
func (c *cli) config(cmd *cobra.Command, warn bool) (forwardauth.Config, error) {
	config, warnings, err := c.load(c.path)
	c.isTrial = len(warnings) > 0 && strings.HasPrefix(warnings[0], trialNotice)
	c.isEnvironment = len(warnings) > 0 && warnings[0] == environmentNotice
	for _, warning := range warnings {
		if warn || c.isTrial {
			cmd.PrintErrln("warning:", warning)
		}
	}
	return config, err
}

// result returns err if it is not nil, and otherwise prints a command's result to stdout. Cobra's own Print uses
// stderr.
func result(cmd *cobra.Command, text string, err error) error {
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.TrimRight(text, "\n"))
	return err
}

// done returns err if it is not nil, and otherwise confirms on stderr that a command succeeded.
func done(cmd *cobra.Command, err error, format string, args ...any) error {
	if err != nil {
		return err
	}
	cmd.PrintErrf(format+"\n", args...)
	return nil
}

// listCommand returns a command that prints records as a table or, with --json, with all their fields.
func listCommand[T any](
	c *cli,
	usage, short, heading string,
	fetch func(context.Context, *forwardauth.Admin, []string) ([]T, error),
	row func(T) []string,
) *cobra.Command {
	var asJSON bool
	cmd := c.adminCommand(usage, short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		records, err := fetch(cmd.Context(), admin, args)
		if err != nil {
			return err
		}
		if asJSON {
			text, err := json.MarshalIndent(records, "", "  ")
			return result(cmd, string(text), err)
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		_, _ = fmt.Fprintln(table, heading) // Flush reports what failed
		for _, record := range records {
			cells := row(record)
			for i := range cells {
				cells[i] = cmp.Or(cells[i], "-")
			}
			_, _ = fmt.Fprintln(table, strings.Join(cells, "\t"))
		}
		return table.Flush()
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
