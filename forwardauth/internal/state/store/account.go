package store

import (
	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// SignInMethods lists the ways in which a user can sign in to an account.
type SignInMethods struct {
	// Password means that Postern holds a password for the account.
	Password bool
	// Passkey means that the account signs in with a passkey alone, and has no password or provider.
	Passkey bool
	// Provider means that a provider is linked to the account, or has provisioned it.
	Provider bool
	// AwaitsProviderLink means that an admin prepared the account for the first provider sign-in that has its email address.
	AwaitsProviderLink bool
}

// Names lists the methods as the API shows them.
func (m SignInMethods) Names() []string {
	names := []string{}
	if m.Password {
		names = append(names, "password")
	}
	if m.Passkey {
		names = append(names, "passkey")
	}
	if m.Provider {
		names = append(names, "provider")
	}
	if m.AwaitsProviderLink {
		names = append(names, "claim")
	}
	return names
}

// Established reports whether somebody can already sign in to the account.
func (m SignInMethods) Established() bool {
	return m.Password || m.Passkey || m.Provider
}

// SetPassword gives the account a password. It lifts a block from a provider's re-check,
// because the account no longer depends on that provider.
func (u *User) SetPassword(hash string) {
	u.PasswordHash = hash
	u.SignIn = SignInMethods{Password: true, Provider: u.SignIn.Provider}
	u.ProviderBlock = NotBlocked
}

// LinkProvider records that the account now signs in through a provider. A password stays valid.
func (u *User) LinkProvider() {
	u.SignIn = SignInMethods{Password: u.SignIn.Password, Provider: true}
}

// BlockReason says why an account is blocked. All credentials of a blocked account are refused.
type BlockReason string

// The reasons, as they are stored and as the API shows them.
const (
	NotBlocked BlockReason = ""
	// Disabled is an admin's decision, which only an admin undoes.
	Disabled BlockReason = "disabled"

	// These come from SCIM, and no login undoes them.
	Deactivated       BlockReason = "deactivated"
	DeletedByProvider BlockReason = "deleted-by-provider"

	// These last until the next login at a provider.
	RefusedByProvider      BlockReason = "refused-by-provider"
	NotAllowedByProvider   BlockReason = "not-allowed-by-provider"
	NotConfirmedByProvider BlockReason = "not-confirmed-by-provider"
	ProviderRemoved        BlockReason = "provider-removed"
)

// Blocked returns the reason for which the account is blocked, or [NotBlocked]. An admin, SCIM and
// a provider's re-check each have a field, because none of them may undo what another decided.
func (u *User) Blocked() BlockReason {
	switch {
	case u.Disabled:
		return Disabled
	case u.SCIMBlock != NotBlocked:
		return u.SCIMBlock
	default:
		return u.ProviderBlock
	}
}

// Active reports whether the user's credentials are accepted.
func (u *User) Active() bool {
	return u.Blocked() == NotBlocked
}

// EmailSource says who asserted an account's email address.
type EmailSource string

// The sources of an email address.
const (
	NoEmail        EmailSource = ""
	EmailFromAdmin EmailSource = "admin"
	// EmailFromUser is an address that the user chose. It receives mail, but grants no access.
	EmailFromUser     EmailSource = "user"
	EmailFromProvider EmailSource = "provider"
)

// SetEmailByAdmin stores an address that an admin asserted. An empty address removes it.
func (u *User) SetEmailByAdmin(email, domain string) {
	u.Email = email
	u.Domain = domain
	u.AdminDomain = domain
	u.EmailProvider = ""
	u.EmailSource = EmailFromAdmin
	if email == "" {
		u.EmailSource = NoEmail
	}
}

// SetEmailByProvider stores the address that a provider gives, which may be none.
func (u *User) SetEmailByProvider(provider, email, domain string) {
	u.Email = email
	u.Domain = domain
	u.EmailProvider = provider
	u.EmailSource = EmailFromProvider
}

// SetEmailByUser stores an address that the user chose. It leaves the domain that
// rules see, so that the change neither meets an allow rule nor escapes a deny rule.
func (u *User) SetEmailByUser(email string) {
	u.Email = email
	u.EmailProvider = ""
	u.EmailSource = EmailFromUser
}

// MatchesOnlySelfAssertedEmail reports whether a user who was found by an address matched only because they
// chose that address themselves. It is false if the address is also their user name.
func (u *User) MatchesOnlySelfAssertedEmail(address string) bool {
	return u.EmailSource == EmailFromUser && policy.Fold(u.Name) != policy.Fold(address)
}
