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
	const short = "Say whether a user would get in, and by which rule"
	cmd := c.adminCommand("explain URL", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		question.URL = args[0]
		answer, err := admin.Explain(cmd.Context(), question)
		if err := result(cmd, answer.String(), err); err != nil {
			return err
		}
		if answer.Allowed {
			return nil
		}
		// The decision has been printed, so this error only sets the exit status.
		cmd.SilenceErrors = true
		return errors.New("denied")
	})
	cmd.Flags().StringVar(&question.User, "user", "", "the user's `NAME`; without one, somebody who is not signed in")
	return withRequestFlags(cmd, &question)
}

func (c *cli) whoCommand() *cobra.Command {
	var question forwardauth.Question
	ask := func(ctx context.Context, admin *forwardauth.Admin, args []string) ([]forwardauth.Passer, error) {
		question.URL = args[0]
		return admin.Who(ctx, question)
	}
	cmd := listCommand(c, "who URL", "List everyone who may pass, and by which rule", "USER\tRULE\tONLY", ask, passerRow)
	return withRequestFlags(cmd, &question)
}

func passerRow(passer forwardauth.Passer) []string {
	return []string{cmp.Or(passer.User, "(anyone)"), passer.Rule, passer.Conditions()}
}

func withRequestFlags(cmd *cobra.Command, question *forwardauth.Question) *cobra.Command {
	cmd.Flags().StringVar(&question.Method, "method", http.MethodGet, "the request's `METHOD`")
	cmd.Flags().StringVar(&question.Address, "ip", "", "the client's `ADDRESS`")
	return cmd
}
