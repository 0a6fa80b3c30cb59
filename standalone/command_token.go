package standalone

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) tokenCommands() []*cobra.Command {
	listTokens := func(ctx context.Context, admin *forwardauth.Admin, args []string) ([]forwardauth.Token, error) {
		return admin.Tokens(ctx, args[0])
	}
	return []*cobra.Command{
		c.createTokenCommand(),
		c.revokeTokenCommand(),
		listCommand(c, "list USER", "List a user's API tokens", "NAME\tHOSTS\tEXPIRES\tLAST USED", listTokens, tokenRow),
	}
}

func (c *cli) createTokenCommand() *cobra.Command {
	var spec forwardauth.TokenSpec
	const short = "Create an API token and print it, this once"
	cmd := c.adminCommand("create USER", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		secret, err := admin.CreateToken(cmd.Context(), args[0], spec)
		return result(cmd, secret, err)
	})
	cmd.Flags().TextVar(&spec.Expires, "expires", forwardauth.Off, "end it after a `DURATION`, such as 90d")
	cmd.Flags().StringArrayVar(&spec.Hosts, "host", nil, "hold it to a `HOST`, and out of the admin API; may be repeated")
	requireTokenName(cmd, &spec.Name)
	return cmd
}

func (c *cli) revokeTokenCommand() *cobra.Command {
	var name string
	cmd := c.adminCommand("revoke USER", "Revoke an API token", func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		err := admin.RevokeToken(cmd.Context(), args[0], name)
		return done(cmd, err, "Revoked %q.", name)
	})
	requireTokenName(cmd, &name)
	return cmd
}

func requireTokenName(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "name", "", "the token's `NAME`")
	cobra.CheckErr(cmd.MarkFlagRequired("name"))
}

func tokenRow(token forwardauth.Token) []string {
	return []string{token.Name, strings.Join(token.Hosts, ","), timeOrNever(token.ExpiresAt), timeOrNever(token.UsedAt)}
}

func timeOrNever(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Format(time.RFC3339)
}
