package federation

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const maxPicture = 1024

// syncProfile copies a profile into the account that is linked to it.
func (acc *Accounts) syncProfile(tx *store.Tx, by audit.Actor, p *connector.Provider, profile *connector.Profile, user *store.User) error {
	edit, err := acc.profileEdit(tx, p, profile, user.ID)
	if err != nil {
		return err
	}
	edit, err = keepProvisionedIfAny(tx.Reader, p, user.ID, edit)
	if err != nil {
		return err
	}
	return acc.directory.EditUser(tx, by, user, edit)
}

// profileEdit returns an edit that copies a provider's profile into an account. It keeps what admins have granted.
func (acc *Accounts) profileEdit(tx *store.Tx, p *connector.Provider, profile *connector.Profile, userID string) (directory.Edit, error) {
	email := ownedEmail(p, profile)
	domain := profile.Domain
	if email != "" {
		// Applications identify users by email, so nobody may get another user's address by changing theirs at the provider.
		same, err := tx.Users().ByEmail(email)
		if err != nil {
			return nil, err
		}
		if len(same) > 0 && !slices.ContainsFunc(same, func(other *store.User) bool { return other.ID == userID }) {
			email = ""
			domain = ""
		}
	}
	memberships, err := acc.membershipsFrom(tx, p, profile)
	if err != nil {
		return nil, err
	}
	return func(user *store.User) error {
		user.LinkProvider()
		user.ProviderBlock = store.NotBlocked
		assertEmail(acc.env.Snapshot(), p, user, email, domain)
		// Someone with a password keeps their own name.
		if !user.SignIn.Password {
			user.DisplayName = cmp.Or(plaintext.Clean(profile.DisplayName, policy.MaxDisplayName), user.DisplayName)
			user.Profile = particulars(profile)
		}
		user.RemoveMemberships(fromLoginAt(p.Name))
		user.AddMemberships(memberships...)
		return nil
	}, nil
}

// assertEmail gives an account the address from a provider, if mayAssertEmail allows it.
func assertEmail(rules *registry.Snapshot, p *connector.Provider, user *store.User, email, domain string) {
	if !mayAssertEmail(rules, p, user, email, domain) {
		return
	}
	// Applications knew this account before it was linked, and may compare the address case-sensitively.
	if user.SignIn.Password && policy.Fold(email) == policy.Fold(user.Email) {
		email = user.Email
	}
	user.SetEmailByProvider(p.Name, email, domain)
}

// mayAssertEmail is the only rule for who controls an account's email address. The address is controlled by whoever
// set it. A provider takes over control by sending the same address, unless the user chose that address,
// because the user could then escape a deny rule.
func mayAssertEmail(rules *registry.Snapshot, p *connector.Provider, user *store.User, email, domain string) bool {
	confirms := email != "" && policy.Fold(email) == policy.Fold(user.Email)
	switch user.EmailSource {
	case store.NoEmail:
		return true
	case store.EmailFromProvider:
		return confirms || user.Email == "" || user.EmailProvider == p.Name || !rules.HasProvider(user.EmailProvider)
	case store.EmailFromAdmin:
		// A provider that is not authoritative for the domain must not remove the domain from a user who has a password.
		return confirms && (domain != "" || !user.SignIn.Password)
	default:
		return false
	}
}

// fromLoginAt matches the memberships that logins at one provider gave.
func fromLoginAt(provider string) func(store.Membership) bool {
	return func(m store.Membership) bool { return m.Source == store.FromLogin && m.Provider == provider }
}

// particulars returns a profile's given name, family name and picture. It omits a picture URL that an app could not safely embed.
func particulars(profile *connector.Profile) store.Profile {
	known := store.Profile{
		GivenName:  plaintext.Clean(profile.GivenName, policy.MaxDisplayName),
		FamilyName: plaintext.Clean(profile.FamilyName, policy.MaxDisplayName),
	}
	picture, err := weburl.Parse(profile.Picture)
	if err != nil {
		return known
	}
	if picture.Scheme != "https" {
		return known
	}
	text := weburl.PercentEncode(picture.String(), `"'<>\`)
	if len(text) <= maxPicture {
		known.Picture = text
	}
	return known
}

// membershipsFrom returns the memberships that a profile gives.
func (acc *Accounts) membershipsFrom(tx *store.Tx, p *connector.Provider, profile *connector.Profile) ([]store.Membership, error) {
	namer := newGroupNamer(acc.env, p)
	groups, err := acc.acceptedTeams(tx.Reader, namer, policy.Group, profile.Groups)
	if err != nil {
		return nil, err
	}
	orgs, err := acc.acceptedTeams(tx.Reader, namer, policy.Org, profile.Orgs)
	if err != nil {
		return nil, err
	}
	if p.SCIMToken != "" {
		if err := namer.adoptIDs(tx, groups); err != nil {
			return nil, err
		}
		groups, err = namer.withOtherNames(tx.Reader, groups)
		if err != nil {
			return nil, err
		}
	}
	var memberships []store.Membership
	add := func(kind string, names []string) {
		for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
			memberships = append(memberships, store.Membership{
				Kind: kind, Name: namer.prefix + name, Source: store.FromLogin, Provider: p.Name, ProviderGroup: name,
			})
		}
	}
	add(policy.Group, groups)
	add(policy.Org, orgs)
	return memberships, nil
}

// acceptedTeams filters the groups or organisations that a provider lists for a user.
//
// At a public provider anyone can create an organisation called "staff". If such a provider has no group prefix,
// a name is accepted when the provider's "allow" list mentions its organisation. Failing that, a name of the
// form "org/team" is accepted unless an admin or another provider has created a team with that name.
func (acc *Accounts) acceptedTeams(r *store.Reader, namer groupNamer, kind string, given []string) ([]string, error) {
	p := namer.provider
	if len(given) > directory.MaxMemberships {
		return nil, refusal.Forbidden("%s lists more than %d groups for you, which is the limit.", p.Label, directory.MaxMemberships)
	}
	if !p.HasPublicGroups() || namer.prefix != "" {
		return given, nil
	}
	var accepted []string
	for _, name := range given {
		top, _, nested := strings.Cut(name, "/")
		named := slices.ContainsFunc(p.Admission.Rules, func(rule policy.Rule) bool {
			return (rule.Kind == policy.Group || rule.Kind == policy.Org) && strings.HasPrefix(rule.Value+"/", top+"/")
		})
		if !named {
			team, err := r.Teams().ByName(kind, name)
			if err != nil && !errors.Is(err, store.ErrNotFound) {
				return nil, err
			}
			if !nested || team != nil && team.Provider != p.Name {
				acc.env.Log.Debug(`a provider's team is ignored: name it in "allow", or set "group_prefix"`,
					zap.String("provider", p.Name), zap.String(kind, name))
				continue
			}
		}
		accepted = append(accepted, name)
	}
	return accepted, nil
}

// lastKnownProfile rebuilds the profile that a provider last reported through a login, a re-check or SCIM.
func lastKnownProfile(link *store.Identity, user *store.User) *connector.Profile {
	profile := &connector.Profile{
		Subject:    link.Subject,
		Handle:     link.Handle,
		Email:      link.Email,
		Domain:     link.Domain,
		GivenName:  user.GivenName,
		FamilyName: user.FamilyName,
		Picture:    user.Picture,
	}
	if user.EmailProvider == link.Provider && user.Email != "" { // SCIM may have changed it since
		profile.Email = user.Email
		profile.Domain = user.Domain
	}
	for _, m := range user.Memberships {
		if !fromLoginAt(link.Provider)(m) {
			continue
		}
		if m.Kind == policy.Org {
			profile.Orgs = append(profile.Orgs, m.ProviderGroup)
		} else {
			profile.Groups = append(profile.Groups, m.ProviderGroup)
		}
	}
	return profile
}

// fillOmittedClaims completes the profile from a re-check with the last known values of the claims that it omits.
func fillOmittedClaims(profile, known *connector.Profile) {
	// These three are always kept. A picture's URL can differ in every response, and each change renews the user's cookies.
	profile.GivenName = known.GivenName
	profile.FamilyName = known.FamilyName
	profile.Picture = known.Picture
	if !profile.EmailReported {
		profile.Email = known.Email
		profile.Domain = known.Domain
	}
	if !profile.GroupsReported {
		profile.Groups = append(profile.Groups, known.Groups...)
	}
}

// rememberProfile stores in a link the claims that the "allow" list checks, apart from the groups.
func rememberProfile(link *store.Identity, profile *connector.Profile) {
	link.Email = profile.Email
	link.Domain = profile.Domain
	link.Handle = profile.Handle
}
