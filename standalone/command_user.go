package standalone

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/manage"
)

const maxPasswordInput = 4096

func (c *cli) userCommands() []*cobra.Command {
	listUsers := func(ctx context.Context, admin *forwardauth.Admin, _ []string) ([]forwardauth.User, error) {
		return admin.Users(ctx)
	}
	return []*cobra.Command{
		c.addUserCommand(),
		c.inviteCommand(),
		c.setUserCommand(),
		c.passwdCommand(),
		c.renameUserCommand(),
		c.importCommand(),
		c.exportCommand(),
		listCommand(c, "list", "List users", "NAME\tEMAIL\tGROUPS\tROLES\tSTATE", listUsers, userRow),
		c.setDisabledCommand("disable NAME", "Lock a user out, and delete their sessions and tokens", "Disabled %s.", true),
		c.setDisabledCommand("enable NAME", "Let a disabled user sign in again", "Enabled %s.", false),
		c.logoutCommand(),
		c.resetFactorsCommand(),
		c.removeUserCommand(),
	}
}

// userChange is what a command asks of [forwardauth.Admin.Apply], and what it prints once that is done.
type userChange struct {
	request      manage.Request
	confirmation string
}

// changeCommand returns a command that applies the change that describe reads from its arguments. It has the flag --dry-run.
func (c *cli) changeCommand(usage, short string, describe func(cmd *cobra.Command, args []string) (userChange, error)) *cobra.Command {
	var dryRun bool
	cmd := c.adminCommand(usage, short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		change, err := describe(cmd, args)
		if err != nil {
			return err
		}
		change.request.DryRun = dryRun
		applied, err := admin.Apply(cmd.Context(), change.request)
		if err != nil {
			return err
		}
		if dryRun {
			return printDryRun(cmd, applied)
		}
		cmd.PrintErrln(change.confirmation)
		warn(cmd, applied.Warnings)
		return nil
	})
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say who would gain or lose access, but change nothing")
	return cmd
}

// printDryRun prints a table of the changes in access to stdout, and everything else to stderr.
func printDryRun(cmd *cobra.Command, report manage.Result) error {
	warn(cmd, report.Warnings)
	if report.Partial {
		warn(cmd, []string{"There are too many people or places to try them all, so access may change in more ways than are shown."})
	}
	if len(report.Changes) == 0 {
		cmd.PrintErrln("Nothing was changed. The dry run found nobody who would gain or lose access.")
		return nil
	}
	cmd.PrintErrln("Nothing was changed. Access would change as follows.")
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "WHO\tCHANGE\tWHERE") // Flush reports what failed
	for _, change := range report.Changes {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\n", describeAffected(change), change.Effect, change.Place)
	}
	return table.Flush()
}

func describeAffected(change manage.AccessChange) string {
	if change.Anyone {
		return "(anyone)"
	}
	who := slices.Clone(change.Users)
	if change.More > 0 {
		who = append(who, fmt.Sprintf("(%d more)", change.More))
	}
	if change.NewUsers {
		who = append(who, "(any new user)")
	}
	return strings.Join(who, ",")
}

func (c *cli) setDisabledCommand(usage, short, confirmation string, disabled bool) *cobra.Command {
	return c.changeCommand(usage, short, func(_ *cobra.Command, args []string) (userChange, error) {
		request := manage.Request{Action: manage.ChangeUser, User: args[0], Change: manage.UserChange{Disabled: &disabled}}
		return userChange{request: request, confirmation: fmt.Sprintf(confirmation, args[0])}, nil
	})
}

func (c *cli) removeUserCommand() *cobra.Command {
	return c.changeCommand("remove NAME", "Remove a user", func(_ *cobra.Command, args []string) (userChange, error) {
		request := manage.Request{Action: manage.RemoveUser, User: args[0]}
		return userChange{request: request, confirmation: "Removed " + args[0] + "."}, nil
	})
}

func (c *cli) logoutCommand() *cobra.Command {
	const short = "End all of a user's sessions"
	return c.adminCommand("logout NAME", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		err := admin.SignOut(cmd.Context(), args[0])
		return done(cmd, err, "Signed %s out everywhere.", args[0])
	})
}

func (c *cli) resetFactorsCommand() *cobra.Command {
	const short = "Remove a user's passkeys and one-time codes"
	return c.adminCommand("reset-factors NAME", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		err := admin.ResetFactors(cmd.Context(), args[0])
		return done(cmd, err, "Removed the second factors of %s.", args[0])
	})
}

func warn(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("warning:", warning)
	}
}

func userRow(user forwardauth.User) []string {
	state := "active"
	switch {
	case user.Disabled:
		state = "disabled"
	case user.Withdrawn:
		state = "withdrawn"
	case user.Service:
		state = "service"
	}
	return []string{user.Name, user.Email, strings.Join(user.Groups, ","), strings.Join(user.Roles, ","), state}
}

// userFlags declares the flags that describe a user, and returns a function that reads the ones that were given.
func userFlags(cmd *cobra.Command) func() forwardauth.UserChange {
	var change forwardauth.UserChange
	flags := cmd.Flags()
	email := flags.String("email", "", "an `ADDRESS`, which counts as verified")
	name := flags.String("display-name", "", "the full `NAME`")
	flags.StringArrayVar(&change.Groups, "group", nil, "a group's `NAME`; may be repeated")
	flags.StringArrayVar(&change.Orgs, "org", nil, "an organisation's `NAME`; may be repeated")
	flags.StringArrayVar(&change.Roles, "role", nil, "a `ROLE`, or ROLE@org:NAME or ROLE@group:NAME; may be repeated")
	const untilUsage = "an end, as in `group:guests=7d`, role:editor=2031-01-31 or org:acme=never; may be repeated"
	flags.StringToStringVar(&change.Until, "until", nil, untilUsage)
	flags.BoolVar(&change.ConfirmEmail, "confirm-email", false, "confirm the user's present address, so that domain: rules see its domain")
	const liftUsage = "lift the denials that the user has from an earlier account or a removed provider"
	flags.BoolVar(&change.LiftDenials, "lift-denials", false, liftUsage)
	return func() forwardauth.UserChange {
		if flags.Changed("email") {
			change.Email = email
		}
		if flags.Changed("display-name") {
			change.DisplayName = name
		}
		for _, list := range []*[]string{&change.Groups, &change.Orgs, &change.Roles} {
			*list = slices.DeleteFunc(*list, func(name string) bool { return name == "" })
		}
		return change
	}
}

func (c *cli) addUserCommand() *cobra.Command {
	var given func() forwardauth.UserChange
	var fromStdin bool
	var service bool
	cmd := c.changeCommand("add NAME", "Add a user", func(cmd *cobra.Command, args []string) (userChange, error) {
		request := manage.Request{Action: manage.AddUser, User: args[0], Change: given()}
		request.Change.Service = &service
		confirmation := "Added " + args[0] + "."
		if fromStdin {
			password, err := readPassword(cmd)
			if err != nil {
				return userChange{}, err
			}
			request.Change.Password = &password
		} else if !service {
			confirmation += ` They have no password: run "user invite" or "user passwd", or let a provider's login claim the account by its email.`
		}
		return userChange{request: request, confirmation: confirmation}, nil
	})
	given = userFlags(cmd)
	cmd.Flags().BoolVar(&fromStdin, "password-stdin", false, "read a password from standard input")
	cmd.Flags().BoolVar(&service, "service", false, "make a service account, which holds tokens and cannot sign in")
	return cmd
}

func (c *cli) inviteCommand() *cobra.Command {
	var given func() forwardauth.UserChange
	const short = "Add a user, and print a link with which they choose how to sign in"
	cmd := c.adminCommand("invite NAME", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		link, mailedTo, err := admin.Invite(cmd.Context(), args[0], given())
		if err := result(cmd, link, err); err != nil {
			return err
		}
		if mailedTo != "" {
			cmd.PrintErrf("The server will also mail it to %s.\n", mailedTo)
		}
		warnings, err := admin.Inherits(cmd.Context(), args[0])
		warn(cmd, warnings)
		return err
	})
	given = userFlags(cmd)
	return cmd
}

func (c *cli) setUserCommand() *cobra.Command {
	var given func() forwardauth.UserChange
	const short = `Change a user; a list that is given replaces the old one, and "" empties it`
	cmd := c.changeCommand("set NAME", short, func(_ *cobra.Command, args []string) (userChange, error) {
		change := given()
		confirmation := "Changed " + args[0] + "."
		confirmation += describeReplaced("groups", change.Groups)
		confirmation += describeReplaced("organisations", change.Orgs)
		confirmation += describeReplaced("roles", change.Roles)
		request := manage.Request{Action: manage.ChangeUser, User: args[0], Change: change}
		return userChange{request: request, confirmation: confirmation}, nil
	})
	given = userFlags(cmd)
	return cmd
}

// describeReplaced returns a sentence about a list that was given, or "" if it was not.
func describeReplaced(what string, list []string) string {
	if list == nil {
		return ""
	}
	return fmt.Sprintf(" Replaced their %s with %q.", what, list)
}

func (c *cli) renameUserCommand() *cobra.Command {
	const short = "Rename a user, in the stored rules too, and end their sessions"
	return c.changeCommand("rename OLD NEW", short, func(_ *cobra.Command, args []string) (userChange, error) {
		request := manage.Request{Action: manage.RenameUser, User: args[0], NewName: args[1]}
		confirmation := fmt.Sprintf("Renamed %s to %s, and signed them out.", args[0], args[1])
		return userChange{request: request, confirmation: confirmation}, nil
	})
}

func (c *cli) passwdCommand() *cobra.Command {
	var link bool
	const short = "Set a user's password, which ends their sessions"
	cmd := c.adminCommand("passwd NAME", short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
		if link {
			address, err := admin.PasswordLink(cmd.Context(), args[0])
			return result(cmd, address, err)
		}
		password, err := readPassword(cmd)
		if err != nil {
			return err
		}
		err = admin.ChangeUser(cmd.Context(), args[0], forwardauth.UserChange{Password: &password})
		return done(cmd, err, "Set the password of %s.", args[0])
	})
	cmd.Flags().Bool("password-stdin", false, "read the password from standard input, as is done without this flag too")
	cmd.Flags().BoolVar(&link, "link", false, "print a one-time link with which they set it themselves")
	cmd.MarkFlagsMutuallyExclusive("password-stdin", "link")
	return cmd
}

// readPassword reads one line from standard input. At a terminal it asks twice, and does not echo.
func readPassword(cmd *cobra.Command) (string, error) {
	file, isFile := cmd.InOrStdin().(*os.File)
	if !isFile || !term.IsTerminal(int(file.Fd())) {
		return readPipedPassword(cmd.InOrStdin())
	}
	password, err := promptForPassword(cmd, file, "Password: ")
	if err != nil {
		return "", err
	}
	repeated, err := promptForPassword(cmd, file, "Again: ")
	if err != nil {
		return "", err
	}
	if password != repeated {
		return "", errors.New("the two passwords differ")
	}
	return password, nil
}

func readPipedPassword(input io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(input, maxPasswordInput))
	if err != nil {
		return "", err
	}
	line := strings.TrimRight(decodeText(data), "\n")
	if strings.Contains(line, "\n") {
		return "", errors.New("standard input holds several lines, and a password is one")
	}
	return line, nil
}

func promptForPassword(cmd *cobra.Command, terminal *os.File, prompt string) (string, error) {
	cmd.PrintErr(prompt)
	typed, err := term.ReadPassword(int(terminal.Fd()))
	cmd.PrintErrln()
	return string(typed), err
}
