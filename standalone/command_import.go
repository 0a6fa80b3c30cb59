package standalone

import (
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) importCommand() *cobra.Command {
	var dryRun bool
	const short = `Add the users of an htpasswd file, Authelia's users file or a CSV file, or with "-" of stdin`
	cmd := c.adminCommand("import FILE", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		var source io.Reader = untilDone{ctx: cmd.Context(), call: cmd.InOrStdin().Read}
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer func() { _ = file.Close() }()
			source = file
		}
		report, err := admin.ImportUsers(cmd.Context(), source, dryRun)
		for _, problem := range report.Problems {
			cmd.PrintErrln(problem)
		}
		warn(cmd, report.Warnings)
		return done(cmd, err, "%s", report)
	})
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "check the file and say what it would add, but change nothing")
	return interruptible(cmd)
}

func (c *cli) exportCommand() *cobra.Command {
	const short = `Write all users to stdout, as CSV that "user import" reads`
	return c.adminCommand("export", short, func(cmd *cobra.Command, admin *forwardauth.Admin, _ []string) error {
		count, err := admin.ExportUsers(cmd.Context(), cmd.OutOrStdout())
		return done(cmd, err, "Users exported: %d. The file holds their password hashes, so guard it.", count)
	})
}
