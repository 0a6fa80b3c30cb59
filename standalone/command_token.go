package standalone

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) tokenCommands() []*cobra.Command {
	var spec forwardauth.TokenSpec
	create := c.adminCommand(
		"create USER",
		"Create an API token and print it, this once",
		func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			secret, err := admin.CreateToken(cmd.Context(), args[0], spec)
			return result(cmd, secret, err)
		},
	)
	create.Flags().TextVar(&spec.Expires, "expires", forwardauth.Off, "end it after a `DURATION`, such as 90d")
	create.Flags().StringArrayVar(&spec.Hosts, "host", nil, "hold it to a `HOST`, and out of the admin API; may be repeated")

	revoke := c.adminCommand("revoke USER", "Revoke an API token", func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		return done(cmd, admin.RevokeToken(cmd.Context(), args[0], spec.Name), "Revoked %q.", spec.Name)
	})
	for _, cmd := range []*cobra.Command{create, revoke} {
		cmd.Flags().StringVar(&spec.Name, "name", "", "the token's `NAME`")
		cobra.CheckErr(cmd.MarkFlagRequired("name"))
	}
	return []*cobra.Command{create, revoke, listCommand(c, "list USER", "List a user's API tokens", "NAME\tHOSTS\tEXPIRES\tLAST USED",
		func(ctx context.Context, admin *forwardauth.Admin, args []string) ([]forwardauth.Token, error) {
			return admin.Tokens(ctx, args[0])
		},
		func(token forwardauth.Token) []string {
			return []string{token.Name, strings.Join(token.Hosts, ","), timeOrNever(token.ExpiresAt), timeOrNever(token.UsedAt)}
		})}
}

func timeOrNever(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Format(time.RFC3339)
}
