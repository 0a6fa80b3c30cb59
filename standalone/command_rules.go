package standalone

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) explainCommand() *cobra.Command {
	var question forwardauth.Question
	cmd := c.adminCommand(
		"explain URL",
		"Say whether a user would get in, and by which rule",
		func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			question.URL = args[0]
			answer, err := admin.Explain(cmd.Context(), question)
			if err := result(cmd, answer.String(), err); err != nil || answer.Allowed {
				return err
			}
			cmd.SilenceErrors = true // the verdict has been printed
			return errors.New("denied")
		},
	)
	cmd.Flags().StringVar(&question.User, "user", "", "the user's `NAME`; without one, somebody who is not signed in")
	return withRequestFlags(cmd, &question)
}

func (c *cli) whoCommand() *cobra.Command {
	var question forwardauth.Question
	cmd := listCommand(c, "who URL", "List everyone who may pass, and by which rule", "USER\tRULE\tONLY",
		func(ctx context.Context, admin *forwardauth.Admin, args []string) ([]forwardauth.Passer, error) {
			question.URL = args[0]
			return admin.Who(ctx, question)
		},
		func(p forwardauth.Passer) []string {
			return []string{cmp.Or(p.User, "(anyone)"), p.Rule, p.Conditions()}
		})
	return withRequestFlags(cmd, &question)
}

func withRequestFlags(cmd *cobra.Command, question *forwardauth.Question) *cobra.Command {
	cmd.Flags().StringVar(&question.Method, "method", http.MethodGet, "the request's `METHOD`")
	cmd.Flags().StringVar(&question.Address, "ip", "", "the client's `ADDRESS`")
	return cmd
}
