package standalone

import (
	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) keyCommands() []*cobra.Command {
	export := c.adminCommand(
		"export",
		"Print the public keys that a verifier needs, as PEM",
		func(cmd *cobra.Command, admin *forwardauth.Admin, _ []string) error {
			pem, err := admin.ExportKeys()
			return result(cmd, pem, err)
		},
	)
	var emergency bool
	rotate := c.adminCommand(
		"rotate",
		"Bring in new signing keys; nobody is signed out",
		func(cmd *cobra.Command, admin *forwardauth.Admin, _ []string) error {
			then := `Rotated. Before the next rotation, give each verifier that does not follow a new file from "key export".`
			if emergency {
				then = `Rotated, and the old keys are retired. Give every verifier a new file from "key export" now.`
			}
			return done(cmd, admin.RotateKeys(cmd.Context(), emergency), "%s", then)
		},
	)
	rotate.Flags().BoolVar(&emergency, "emergency", false, "retire the old keys at once, and all that they signed")
	reseal := c.adminCommand(
		"reseal",
		`Move the stored keys from "previous_secret" to "secret"`,
		func(cmd *cobra.Command, admin *forwardauth.Admin, _ []string) error {
			moved, err := admin.Reseal(cmd.Context())
			outcome := "Resealed."
			if !moved {
				outcome = `The keys are already under "secret".`
			}
			return done(
				cmd,
				err,
				`%s Remove "previous_secret" from the config, but keep its value for as long as the backups made under it.`,
				outcome,
			)
		},
	)
	return []*cobra.Command{export, rotate, reseal}
}
