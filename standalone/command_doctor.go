package standalone

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) doctorCommand() *cobra.Command {
	var connect string
	cmd := command("doctor [URL]…", "Try the live set-up, and say what is wrong with it", func(cmd *cobra.Command, urls []string) error {
		config, err := c.config(cmd, true)
		if err != nil {
			return err
		}
		healthy, err := forwardauth.Doctor(cmd.Context(), config, cmd.OutOrStdout(), connect, urls...)
		if err != nil || healthy {
			return err
		}
		cmd.SilenceErrors = true // the failures have been printed
		return errors.New("a check failed")
	})
	cmd.Args = cobra.ArbitraryArgs
	cmd.Flags().StringVar(&connect, "connect", "", "reach the login host and the sites at this `HOST:PORT`, whatever their names resolve to")
	return cmd
}
