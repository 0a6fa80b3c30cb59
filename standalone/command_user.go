package standalone

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/postern/postern/forwardauth"
)

const maxPasswordInput = 4096

func (c *cli) userCommands() []*cobra.Command {
	simple := func(usage, short, past string, act func(*forwardauth.Admin, context.Context, string) error) *cobra.Command {
		return c.adminCommand(usage, short, func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			return done(cmd, act(admin, cmd.Context(), args[0]), past, args[0])
		})
	}
	disable := func(disabled bool) func(*forwardauth.Admin, context.Context, string) error {
		return func(admin *forwardauth.Admin, ctx context.Context, name string) error {
			return admin.ChangeUser(ctx, name, forwardauth.UserChange{Disabled: &disabled})
		}
	}
	return []*cobra.Command{
		c.addUserCommand(),
		c.inviteCommand(),
		c.setUserCommand(),
		c.passwdCommand(),
		c.renameUserCommand(),
		c.importCommand(),
		c.exportCommand(),
		listCommand(c, "list", "List users", "NAME\tEMAIL\tGROUPS\tROLES\tSTATE",
			func(ctx context.Context, admin *forwardauth.Admin, _ []string) ([]forwardauth.User, error) {
				return admin.Users(ctx)
			}, userRow),
		simple("disable NAME", "Lock a user out, and delete their sessions and tokens", "Disabled %s.", disable(true)),
		simple("enable NAME", "Let a disabled user sign in again", "Enabled %s.", disable(false)),
		simple("logout NAME", "End all of a user's sessions", "Signed %s out everywhere.", (*forwardauth.Admin).SignOut),
		simple(
			"reset-factors NAME",
			"Remove a user's passkeys and one-time codes",
			"Removed the second factors of %s.",
			(*forwardauth.Admin).ResetFactors,
		),
		c.adminCommand("remove NAME", "Remove a user", func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			report := strings.Join(append([]string{"Removed " + args[0] + "."}, admin.IfRemoved(args[0])...), " ")
			return done(cmd, admin.RemoveUser(cmd.Context(), args[0]), "%s", report)
		}),
	}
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

// userFlags declares the flags that describe a user, and returns a reader of those given.
func userFlags(cmd *cobra.Command) func() forwardauth.UserChange {
	var change forwardauth.UserChange
	flags := cmd.Flags()
	email := flags.String("email", "", "an `ADDRESS`, which counts as verified")
	name := flags.String("display-name", "", "the full `NAME`")
	flags.StringArrayVar(&change.Groups, "group", nil, "a group's `NAME`; may be repeated")
	flags.StringArrayVar(&change.Orgs, "org", nil, "an organisation's `NAME`; may be repeated")
	flags.StringArrayVar(&change.Roles, "role", nil, "a `ROLE`, or ROLE@org:NAME or ROLE@group:NAME; may be repeated")
	flags.StringToStringVar(
		&change.Until,
		"until",
		nil,
		"an end, as in `group:guests=7d`, role:editor=2031-01-31 or org:acme=never; may be repeated",
	)
	flags.BoolVar(&change.ConfirmEmail, "confirm-email", false, "vouch for the user's present address, so that domain: rules see its domain")
	flags.BoolVar(
		&change.LiftDenials,
		"lift-denials",
		false,
		"lift the denials that the user has from an earlier account or a removed provider",
	)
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
	var fromStdin, service bool
	cmd := c.adminCommand("add NAME", "Add a user", func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) (err error) {
		change := given()
		change.Service = &service
		if fromStdin {
			if change.Password, err = readPassword(cmd); err != nil {
				return err
			}
		}
		hint := ""
		if !fromStdin && !service {
			hint = ` They have no password: run "user invite" or "user passwd", or let a provider's login claim the account by its email.`
		}
		if err := done(cmd, admin.AddUser(cmd.Context(), args[0], change), "Added %s.%s", args[0], hint); err != nil {
			return err
		}
		warnings, err := admin.Inherits(cmd.Context(), args[0])
		warn(cmd, warnings)
		return err
	})
	given = userFlags(cmd)
	cmd.Flags().BoolVar(&fromStdin, "password-stdin", false, "read a password from standard input")
	cmd.Flags().BoolVar(&service, "service", false, "make a service account, which holds tokens and cannot sign in")
	return cmd
}

func (c *cli) inviteCommand() *cobra.Command {
	var given func() forwardauth.UserChange
	cmd := c.adminCommand(
		"invite NAME",
		"Add a user, and print a link with which they choose how to sign in",
		func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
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
		},
	)
	given = userFlags(cmd)
	return cmd
}

func (c *cli) setUserCommand() *cobra.Command {
	var given func() forwardauth.UserChange
	cmd := c.adminCommand("set NAME", `Change a user; a list that is given replaces the old one, and "" empties it`,
		func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			change := given()
			replaced := ""
			for i, list := range [][]string{change.Groups, change.Orgs, change.Roles} {
				if list != nil {
					replaced += fmt.Sprintf(" Replaced their %s with %q.", [...]string{"groups", "organisations", "roles"}[i], list)
				}
			}
			if err := done(cmd, admin.ChangeUser(cmd.Context(), args[0], change), "Changed %s.%s", args[0], replaced); err != nil {
				return err
			}
			warnings, err := admin.UserWarnings(cmd.Context(), args[0])
			warn(cmd, warnings)
			return err
		})
	given = userFlags(cmd)
	return cmd
}

func (c *cli) renameUserCommand() *cobra.Command {
	return c.adminCommand(
		"rename OLD NEW",
		"Rename a user, in the stored rules too, and end their sessions",
		func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			warnings, err := admin.RenameUser(cmd.Context(), args[0], args[1])
			err = done(cmd, err, "Renamed %s to %s, and signed them out.", args[0], args[1])
			warn(cmd, warnings)
			return err
		},
	)
}

func (c *cli) passwdCommand() *cobra.Command {
	var link bool
	cmd := c.adminCommand(
		"passwd NAME",
		"Set a user's password, which ends their sessions",
		func(cmd *cobra.Command, admin *forwardauth.Admin, args []string) error {
			if link {
				address, err := admin.PasswordLink(cmd.Context(), args[0])
				return result(cmd, address, err)
			}
			password, err := readPassword(cmd)
			if err == nil {
				err = admin.ChangeUser(cmd.Context(), args[0], forwardauth.UserChange{Password: password})
			}
			return done(cmd, err, "Set the password of %s.", args[0])
		},
	)
	cmd.Flags().Bool("password-stdin", false, "read the password from standard input, as is done without this flag too")
	cmd.Flags().BoolVar(&link, "link", false, "print a one-time link with which they set it themselves")
	cmd.MarkFlagsMutuallyExclusive("password-stdin", "link")
	return cmd
}

// readPassword reads a line; at a terminal, unseen and twice.
func readPassword(cmd *cobra.Command) (*string, error) {
	file, isFile := cmd.InOrStdin().(*os.File)
	if !isFile || !term.IsTerminal(int(file.Fd())) {
		data, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), maxPasswordInput))
		line := strings.TrimRight(decodeText(data), "\n")
		if strings.Contains(line, "\n") {
			err = errors.New("standard input holds several lines, and a password is one")
		}
		return &line, err
	}
	var typed [2][]byte
	for i, prompt := range []string{"Password: ", "Again: "} {
		var err error
		cmd.PrintErr(prompt)
		typed[i], err = term.ReadPassword(int(file.Fd()))
		cmd.PrintErrln()
		if err != nil {
			return nil, err
		}
	}
	if !bytes.Equal(typed[0], typed[1]) {
		return nil, errors.New("the two passwords differ")
	}
	return new(string(typed[0])), nil
}
