package connector

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// maxSubjectLength is the limit on a subject, in the terms of [plaintext.Check].
const maxSubjectLength = 512

// Profile is what a provider says about a person.
type Profile struct {
	// Subject is the provider's stable id for the person.
	Subject string
	// Handle is a readable user name.
	Handle string
	// HandleIsUnique means that no other person at the provider has the same handle.
	HandleIsUnique bool
	// Email is a verified address, or empty.
	Email string
	// Domain is the email domain that the provider confirms the person belongs to, or empty.
	Domain      string
	DisplayName string

	// GivenName, FamilyName and Picture are as the provider sent them. They have not been validated.
	GivenName  string
	FamilyName string
	Picture    string

	Groups []string
	Orgs   []string

	// SecondFactor means that the provider reports a login with more than one factor.
	SecondFactor bool
	// AuthenticatedAt is zero if the provider does not say when the person signed in.
	AuthenticatedAt time.Time
	// SessionEnds is the latest end that the provider allows for a session from this login. It is zero if there is none.
	SessionEnds time.Time
	// SingleUseIDs identify the messages of this login if the provider cannot prevent their replay itself. The caller must
	// accept each id only once.
	SingleUseIDs []string

	// EmailReported is false if the answer left the email address out. A re-check may do so, and that does not mean that
	// the person has none.
	EmailReported bool
	// GroupsReported is false if the answer left the groups out, which likewise does not mean that there are none.
	GroupsReported bool

	// SessionID identifies the person's session at the provider.
	SessionID string
	// IDToken is the raw OpenID Connect ID token, which is needed to sign out at the provider.
	IDToken string
}

// SetVerifiedEmail sets the email address and its domain. It ignores a malformed address.
func (profile *Profile) SetVerifiedEmail(email string) {
	domain, err := policy.EmailDomain(email)
	if err != nil {
		return
	}
	profile.Email = email
	profile.Domain = domain
}

// IsValidSubject reports whether an id is plain text that is neither empty nor too long.
func IsValidSubject(subject string) bool {
	return subject != "" && plaintext.Check(subject, maxSubjectLength) == nil
}
