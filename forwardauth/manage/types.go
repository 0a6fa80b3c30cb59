// Package manage defines the records that forwardauth.Admin takes and returns. They are also the JSON of the REST API.
package manage

import (
	"fmt"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/config"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// User is a person or a service account.
type User struct {
	// ID never changes. OpenID apps know the user by it.
	ID string `json:"id"`
	// Name is what user: rules and Remote-User go by.
	Name string `json:"name"`
	// Email is verified, or empty.
	Email string `json:"email"`
	// DisplayName is the person's full name.
	DisplayName string `json:"display_name"`
	// Groups lists the user's groups, whoever gave them.
	Groups []string `json:"groups"`
	// Orgs lists the user's organisations, whoever gave them.
	Orgs []string `json:"orgs"`
	// Roles holds "reader", or "owner@org:acme" for a role that is bound within a group or an organisation.
	Roles []string `json:"roles"`
	// FromProviders lists those of Groups and Orgs that a provider gave, as "group:NAME" or "org:NAME".
	FromProviders []string `json:"from_providers"`
	// Until holds the ends of the memberships that have one, by "group:NAME", "org:NAME" or "role:NAME".
	Until map[string]string `json:"until,omitempty"`
	// HasPassword means that Postern holds a password for the account.
	HasPassword bool `json:"has_password"`
	// Disabled means that an admin has blocked the account.
	Disabled bool `json:"disabled"`
	// Withdrawn means that the user's provider has blocked the account, by a re-check or over SCIM.
	Withdrawn bool `json:"withdrawn"`
	// Service marks a service account, which holds tokens and cannot sign in.
	Service bool `json:"service"`
	// CreatedAt is when the account was made.
	CreatedAt time.Time `json:"created_at"`
	// LastLoginAt is zero if the user has never signed in.
	LastLoginAt time.Time `json:"last_login_at,omitzero"`

	// State is "active" or "blocked".
	State string `json:"state"`
	// StateReason says why an account is blocked: "disabled", "deactivated", "deleted-by-provider",
	// "refused-by-provider", "not-allowed-by-provider", "not-confirmed-by-provider" or "provider-removed".
	StateReason string `json:"state_reason"`
	// SignInMethods lists "password", "provider", "passkey" for an account that has neither of those,
	// and "claim" while a provider's login may take the account by its email.
	SignInMethods []string `json:"sign_in_methods"`
	// EmailSource says who asserted Email: "admin", "user" or "provider".
	EmailSource string `json:"email_source"`
	// EmailProvider names the provider that owns Email, if one does.
	EmailProvider string `json:"email_provider"`
	// Domain is what domain: rules see.
	Domain string `json:"domain"`
	// FormerDomain is a domain that an admin asserted before a provider changed the address. Deny rules see it too.
	FormerDomain string `json:"former_domain,omitempty"`
	// Denials lists, as rules, what only deny rules see of an earlier account, or of a provider that no longer confirms the user.
	Denials []string `json:"denials"`
}

// UserChange sets those of a user's fields that are not nil. Its lists replace what admins gave
// before. What a provider gave stays, and naming it in a list does not make it permanent.
type UserChange struct {
	// Email counts as verified, since an admin sets it.
	Email *string `json:"email,omitempty"`
	// DisplayName is the person's full name.
	DisplayName *string `json:"display_name,omitempty"`
	// Password is the new password in plain text. Setting it ends the user's sessions.
	Password *string `json:"password,omitempty"`
	// Groups names the user's groups. A new name makes a new group.
	Groups []string `json:"groups,omitempty"`
	// Orgs names the user's organisations. A new name makes a new organisation.
	Orgs []string `json:"orgs,omitempty"`
	// Roles holds "reader", or "owner@org:acme" for a role that is bound within a group or an organisation.
	Roles []string `json:"roles,omitempty"`
	// Until gives ends to memberships, as in "group:guests": "7d". An end is a length of time, a last
	// day in UTC, an RFC 3339 time or "never". A membership that is not named here keeps the end that it has.
	Until map[string]string `json:"until,omitempty"`
	// Disabled blocks the account, and deletes its sessions and API tokens.
	Disabled *bool `json:"disabled,omitempty"`
	// Service marks a service account, which holds tokens and cannot sign in.
	Service *bool `json:"service,omitempty"`
	// ConfirmEmail vouches for the address that the account has, so that domain: rules see its domain.
	ConfirmEmail bool `json:"confirm_email,omitempty"`
	// LiftDenials removes the user's [User.Denials].
	LiftDenials bool `json:"lift_denials,omitempty"`
}

// Token is the record of an API token, without its secret.
type Token struct {
	// ID names the token in the REST API.
	ID string `json:"id"`
	// User is the name of the token's owner.
	User string `json:"user"`
	// Name is unique among the owner's tokens.
	Name string `json:"name"`
	// Hosts lists the hosts at which the token counts. If it is empty, the token counts everywhere.
	Hosts []string `json:"hosts"`
	// CreatedAt is when the token was made.
	CreatedAt time.Time `json:"created_at"`
	// UsedAt is zero if the token has never been used.
	UsedAt time.Time `json:"last_used_at,omitzero"`
	// ExpiresAt is zero if the token lasts until it is revoked.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// TokenSpec describes a new API token, or a change to one.
type TokenSpec struct {
	// Name must be unique among the owner's tokens.
	Name string `json:"name,omitempty"`
	// Hosts limits the token to these hosts, and keeps it out of the admin API.
	Hosts []string `json:"hosts,omitempty"`
	// Expires counts from now. Without it, the token lasts until it is revoked.
	Expires config.Duration `json:"expires,omitempty"`
}

// Question asks whether a person would get in.
type Question struct {
	// User is empty for somebody who is not signed in.
	User string
	// Method defaults to GET.
	Method string
	// Address is the client's IP address. Without one, no network: rule admits.
	Address string
	// URL is what is requested. It may leave out "https://".
	URL string
}

// Explanation is the decision about a [Question], and its grounds.
type Explanation struct {
	// Allowed says that the person gets in.
	Allowed bool
	// SecondFactor says that the person is allowed only once they have used a second factor.
	SecondFactor bool
	// Reason is the decision's cause, in words.
	Reason string
	// Site is the host pattern of the site that decided, if any.
	Site string
	// Prefix is that of the entry in "paths" that decided, if any.
	Prefix string
	// Rule is the rule that decided, if one did.
	Rule string
	// Exact is set in place of Prefix if an entry with "exact" decided.
	Exact string
	// Regex is set in place of Prefix if an entry with "regex" decided.
	Regex string
	// Reading is how the path was read, if that differs from how it was written.
	Reading string
	// Has lists the user's groups, organisations and roles, as rules would name them.
	Has []string
}

// String gives the decision, and then a line for each of its grounds.
func (e Explanation) String() string {
	var text strings.Builder
	switch {
	case e.SecondFactor:
		text.WriteString("allowed after a second factor")
	case e.Allowed:
		text.WriteString("allowed: " + e.Reason)
	default:
		text.WriteString("denied: " + e.Reason)
	}
	addLine := func(label, value string) {
		if value != "" {
			text.WriteString("\n" + label + ": " + plaintext.Clean(value, weburl.MaxLength))
		}
	}
	addLine("site", e.Site)
	addLine("path", e.Prefix)
	addLine("exact", e.Exact)
	addLine("regex", e.Regex)
	addLine("rule", e.Rule)
	addLine("read as", e.Reading)
	addLine("user has", strings.Join(e.Has, ", "))
	return text.String()
}

// ImportReport says what an import did, or would do.
type ImportReport struct {
	// Format is what the file was read as.
	Format string
	// DryRun says that nothing was changed.
	DryRun bool
	// Added counts the new users.
	Added int
	// Existing counts the users who were there already, and were left as they are.
	Existing int
	// Warnings are sentences about what was accepted, and may not be what was meant.
	Warnings []string
	// Problems are the file's errors, by line. If there are any, nothing is imported.
	Problems []ImportProblem
}

// String sums up an import that had no problems.
func (r ImportReport) String() string {
	verb := "Added"
	if r.DryRun {
		verb = "Nothing was changed. An import would add"
	}
	noun := "users"
	if r.Added == 1 {
		noun = "user"
	}
	summary := fmt.Sprintf("%s %d %s from the %s file.", verb, r.Added, noun, r.Format)
	if r.Existing > 0 {
		summary += fmt.Sprintf(" Already there, and left alone: %d.", r.Existing)
	}
	return summary
}

// ImportProblem is an error in a file of users.
type ImportProblem struct {
	// Line is 0 for an error in the file as a whole.
	Line int
	// Message names the cause.
	Message string
}

// String gives the message after its line.
func (p ImportProblem) String() string {
	if p.Line == 0 {
		return p.Message
	}
	return fmt.Sprintf("line %d: %s", p.Line, p.Message)
}
