package directory

import (
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// prepareFor is [Accounts.Prepare] for an admin's change. It checks the privilege first, since hashing a password is slow.
func (s *Accounts) prepareFor(ctx context.Context, by audit.Actor, change UserChange) (Edit, error) {
	if change.Password != nil {
		if err := s.sessions.Permit(ctx, by.Credential, privilege.MakeCredential); err != nil {
			return nil, err
		}
	}
	return s.Prepare(ctx, change)
}

// Prepare checks a change and hashes its password, which is too slow to do inside an update.
func (s *Accounts) Prepare(ctx context.Context, change UserChange) (Edit, error) {
	setEnds, err := prepareEnds(change.Until, s.env.Now())
	if err != nil {
		return nil, err
	}
	if change.Email != nil && *change.Email != "" {
		if _, err := policy.EmailDomain(*change.Email); err != nil {
			return nil, errInvalidField("Email", err)
		}
	}
	var hash string
	if change.Password != nil {
		hash, err = password.Hash(ctx, *change.Password)
		if err != nil {
			return nil, err
		}
	}
	return func(user *store.User) error {
		if err := changeEmail(user, change); err != nil {
			return err
		}
		assign(&user.DisplayName, change.DisplayName)
		assign(&user.Disabled, change.Disabled)
		assign(&user.Service, change.Service)
		if hash != "" && user.Service {
			return refusal.Invalid("A service account cannot sign in, so it takes no password. Give it a token.")
		}
		if hash != "" {
			user.SetPassword(hash)
		}
		if change.LiftDenials {
			user.RemoveMemberships(isDenial)
		}
		setTeams(user, policy.Group, change.Groups)
		setTeams(user, policy.Org, change.Orgs)
		if change.Roles != nil {
			user.SetLocal(policy.Role, change.Roles)
		}
		return setEnds(user)
	}, nil
}

// changeEmail applies an admin's change of the address. Saving the same address confirms
// nothing, since forms and clients send back what they read.
func changeEmail(user *store.User, change UserChange) error {
	email := user.Email
	assign(&email, change.Email)
	if email == user.Email && !change.ConfirmEmail {
		return nil
	}
	if email == "" && change.ConfirmEmail {
		return refusal.Invalid("%s has no email address to confirm.", user.Name)
	}
	var domain string
	if email != "" {
		var err error
		domain, err = policy.EmailDomain(email)
		if err != nil {
			return errInvalidField("Email", err)
		}
	}
	if email != user.Email && !user.SignIn.Established() {
		user.SignIn.AwaitsProviderLink = true
	}
	user.SetEmailByAdmin(email, domain)
	return nil
}

// setTeams replaces the groups or the organisations that admins gave, unless names is nil. A client that
// reads the user and saves the list again also names the provider's, which must not become permanent by that.
func setTeams(user *store.User, kind string, names []string) {
	if names == nil {
		return
	}
	local := user.LocalNames(kind)
	fromProvider := user.NamesWhere(kind, isFromProvider)
	user.SetLocal(kind, slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, isLocal := slices.BinarySearch(local, name)
		_, isProviders := slices.BinarySearch(fromProvider, name)
		return isProviders && !isLocal
	}))
}

// isFromProvider reports whether a provider gives a membership, and has not been removed since.
func isFromProvider(m store.Membership) bool {
	return !m.IsLocal() && !m.Former
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}
