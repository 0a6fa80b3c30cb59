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

// cli is what the commands share.
type cli struct {
	load                   Loader
	path                   string
	isTrial, isEnvironment bool // of the config loaded last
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

// group fails on a subcommand that it does not know, where cobra would succeed.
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

// command takes exactly the arguments that its usage names, and shows its progress on a terminal.
func command(usage, short string, run func(cmd *cobra.Command, args []string) error) *cobra.Command {
	watched := func(cmd *cobra.Command, args []string) error {
		if isTerminal(cmd.ErrOrStderr()) {
			cmd.SetContext(forwardauth.WithProgress(cmd.Context(), watchOn(cmd.ErrOrStderr())))
		}
		return run(cmd, args)
	}
	return &cobra.Command{Use: usage, Short: short, RunE: watched, SilenceUsage: true, Args: func(cmd *cobra.Command, args []string) error {
		if len(args) != strings.Count(usage, " ") {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}}
}

// adminCommand runs on the store, whether or not a server does.
func (c *cli) adminCommand(
	usage, short string,
	run func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error,
) *cobra.Command {
	return command(usage, short, func(cmd *cobra.Command, args []string) error {
		config, err := c.config(cmd, false)
		if err != nil {
			return err
		}
		// Under sudo or cron, a default may point somewhere else than the server's does.
		if _, err := os.Stat(config.DataDir); config.Database == "" && config.Verifier == nil && errors.Is(err, fs.ErrNotExist) {
			cmd.PrintErrln("Starting a new installation in", config.DataDir)
		}
		admin, err := forwardauth.OpenAdmin(cmd.Context(), config)
		if err != nil {
			return err
		}
		return errors.Join(run(cmd, admin, args), admin.Close())
	})
}

// config loads the config. Someone who named no file is always told of a trial.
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

// result writes to stdout, which cobra's own Print does not.
func result(cmd *cobra.Command, text string, err error) error {
	if err == nil {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.TrimRight(text, "\n"))
	}
	return err
}

// done tells the operator that a command with no result worked.
func done(cmd *cobra.Command, err error, format string, args ...any) error {
	if err == nil {
		cmd.PrintErrf(format+"\n", args...)
	}
	return err
}

// listCommand prints records as a table or, with --json, whole.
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
