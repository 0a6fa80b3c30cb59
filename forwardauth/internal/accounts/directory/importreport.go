package directory

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/userfile"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxRowsNamed keeps a warning readable.
const maxRowsNamed = 10

// ImportReport says what an import did, or would do.
type ImportReport struct {
	// Format is what the file was read as.
	Format string
	DryRun bool
	// Added counts the new users, and Existing those who were left as they are.
	Added, Existing int
	// Warnings are sentences on what was accepted, and may not be what was meant.
	Warnings []string
	// Problems are the file's errors, by line. With any, nothing is imported.
	Problems []userfile.Problem
}

// String sums up an import that had no problems.
func (r ImportReport) String() string {
	verb := "Added"
	existing := ""
	if r.DryRun {
		verb = "Nothing was changed. An import would add"
	}
	if r.Existing > 0 {
		existing = fmt.Sprintf(" Already there, and left alone: %d.", r.Existing)
	}
	return fmt.Sprintf("%s %s from the %s file.%s", verb, counted(r.Added, "user"), r.Format, existing)
}

func counted(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

// differs reports whether a row says something that is not so. Passwords move on, and are not compared.
func differs(stored, row *store.User) bool {
	return row.Email != "" && row.Email != stored.Email || row.DisplayName != "" && row.DisplayName != stored.DisplayName ||
		row.Disabled && stored.Active() || row.Service && !stored.Service || lacksAny(stored, row)
}

// lacksAny reports whether a row has a membership that the stored user does not have locally, or has with an end.
func lacksAny(stored, row *store.User) bool {
	return slices.ContainsFunc(row.Memberships, func(wanted store.Membership) bool {
		return !slices.ContainsFunc(stored.Memberships, func(m store.Membership) bool {
			return m.IsLocal() && m.EndsAt.IsZero() && m.Kind == wanted.Kind && m.Name == wanted.Name
		})
	})
}

func (d *Directory) importWarnings(file userfile.File, fresh, differing []draft) (warnings []string) {
	if len(file.Ignored) > 0 {
		warnings = append(warnings, "These were not read: "+plaintext.Clean(strings.Join(file.Ignored, ", "), maxDescription)+".")
	}
	var admins, passwordless, sharing []draft
	names := map[registry.Name]bool{}
	emails := map[string]bool{}
	hashes := false
	for _, user := range fresh {
		if slices.Contains(user.Names(policy.Role), config.AdminRole) {
			admins = append(admins, user)
		}
		if !user.SignIn.Password && !user.Service {
			passwordless = append(passwordless, user)
		}
		if user.Email != "" && emails[policy.Fold(user.Email)] {
			sharing = append(sharing, user)
		}
		names[UserName(user.Name)] = true
		emails[policy.Fold(user.Email)] = true
		hashes = hashes || user.SignIn.Password
	}
	warn := func(rows []draft, format string) {
		if len(rows) > 0 {
			warnings = append(warnings, fmt.Sprintf(format, listRows(rows)))
		}
	}
	warn(differing, "These exist, and differ from the file. An import changes nobody: %s.")
	warn(admins, "These get the role admin: %s.")
	warn(sharing, "These have the email of an earlier row, so applications may take the two for one person: %s.")
	warn(passwordless, "These have no password: %s. Give each a link to set one, or let a provider's login claim the account by its email.")
	if hashes && !d.env.Settings.PasswordsOn() {
		warnings = append(warnings, `The config has "passwords: false", so no imported password signs anybody in.`)
	}
	return append(warnings, d.inheritedByAll(names)...)
}

// inheritedByAll is [Directory.Inherits] for many users.
func (d *Directory) inheritedByAll(names map[registry.Name]bool) (warnings []string) {
	if len(names) == 0 {
		return nil
	}
	if uses := d.env.Snapshot().Uses(func(use registry.Use) bool { return names[use.Name] }); len(uses) > 0 {
		warnings = append(warnings, "These rules go by name, so they hold for the new users: "+listUses(uses)+".")
	}
	if d.env.Settings.ClientCertificates != nil {
		warnings = append(
			warnings,
			"A client certificate goes by name or email, so one that was issued to an earlier holder of either stands for the new user.",
		)
	}
	for _, app := range d.env.Snapshot().AllApps() {
		if app.Subject == "username" && len(warnings) < maxWarnings {
			warnings = append(
				warnings,
				fmt.Sprintf(
					"The app %q knows people by name (subject: username), so any account that it has under a new user's name is theirs.",
					app.Name,
				),
			)
		}
	}
	return warnings
}

func listRows(rows []draft) string {
	var texts []string
	for _, row := range rows[:min(len(rows), maxRowsNamed)] {
		texts = append(texts, fmt.Sprintf("%s (line %d)", row.Name, row.line))
	}
	if more := len(rows) - len(texts); more > 0 {
		texts = append(texts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(texts, ", ")
}
