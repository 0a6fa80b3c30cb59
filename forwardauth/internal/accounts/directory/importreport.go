package directory

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/userfile"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxRowsListed keeps a warning readable.
const maxRowsListed = 10

func plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", count, noun)
}

// differs reports whether a row says something about a user that is not so. People change their passwords, so those are not compared.
func differs(stored, row *store.User) bool {
	switch {
	case row.Email != "" && row.Email != stored.Email:
		return true
	case row.DisplayName != "" && row.DisplayName != stored.DisplayName:
		return true
	case row.Disabled && stored.Active():
		return true
	case row.Service && !stored.Service:
		return true
	default:
		return lacksAny(stored, row)
	}
}

// lacksAny reports whether a row has a membership that the stored user does not have locally, or has with an end.
func lacksAny(stored, row *store.User) bool {
	return slices.ContainsFunc(row.Memberships, func(wanted store.Membership) bool {
		return !slices.ContainsFunc(stored.Memberships, func(m store.Membership) bool {
			return m.IsLocal() && m.EndsAt.IsZero() && m.Kind == wanted.Kind && m.Name == wanted.Name
		})
	})
}

// warnings says what an import accepts, although it may not be what was meant.
func (s *Imports) warnings(file userfile.File, added, differing []draft) []string {
	var admins, passwordless, sharingEmail []draft
	emails := map[string]bool{}
	hasPasswords := false
	for _, user := range added {
		if adminUntil(user.User) != 0 {
			admins = append(admins, user)
		}
		if user.SignIn.Password {
			hasPasswords = true
		} else if !user.Service {
			passwordless = append(passwordless, user)
		}
		if user.Email != "" && emails[policy.Fold(user.Email)] {
			sharingEmail = append(sharingEmail, user)
		}
		emails[policy.Fold(user.Email)] = true
	}

	var warnings []string
	if len(file.Ignored) > 0 {
		warnings = append(warnings, "These were not read: "+plaintext.Clean(strings.Join(file.Ignored, ", "), maxDescription)+".")
	}
	warn := func(rows []draft, format string) {
		if len(rows) > 0 {
			warnings = append(warnings, fmt.Sprintf(format, listRows(rows)))
		}
	}
	warn(differing, "These exist, and differ from the file. An import changes nobody: %s.")
	warn(admins, "These get the role admin: %s.")
	warn(sharingEmail, "These have the email of an earlier row, so applications may take the two for one person: %s.")
	warn(passwordless, "These have no password: %s. Give each a link to set one, or let a provider's login claim the account by its email.")
	if hasPasswords && !s.env.Settings.PasswordsOn() {
		warnings = append(warnings, `The config has "passwords: false", so no imported password signs anybody in.`)
	}
	return append(warnings, s.inheritedByAll(added)...)
}

// inheritedByAll is [Warnings.Inherited] for many users.
func (s *Imports) inheritedByAll(added []draft) []string {
	if len(added) == 0 {
		return nil
	}
	names := map[registry.Name]bool{}
	for _, user := range added {
		names[UserName(user.Name)] = true
	}
	var warnings []string
	rules := s.env.Snapshot()
	uses := rules.References(func(use registry.Reference) bool { return names[use.Name] })
	if len(uses) > 0 {
		warnings = append(warnings, "These rules go by name, so they hold for the new users: "+listUses(uses)+".")
	}
	if s.env.Settings.ClientCertificates != nil {
		warnings = append(warnings, "A client certificate goes by name or email, "+
			"so one that was issued to an earlier holder of either stands for the new user.")
	}
	const message = "The app %q knows people by name (subject: username), so any account that it has under a new user's name is theirs."
	for _, app := range appsKeyedByName(rules, maxWarnings-len(warnings)) {
		warnings = append(warnings, fmt.Sprintf(message, app))
	}
	return warnings
}

func listRows(rows []draft) string {
	var texts []string
	for _, row := range rows[:min(len(rows), maxRowsListed)] {
		texts = append(texts, fmt.Sprintf("%s (line %d)", row.Name, row.line))
	}
	if len(rows) > maxRowsListed {
		texts = append(texts, fmt.Sprintf("and %d more", len(rows)-maxRowsListed))
	}
	return strings.Join(texts, ", ")
}
