package federation

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// ownedEmail returns the profile's email address if the provider is authoritative for its
// domain, or if the "allow" list names that exact address. Otherwise it returns "".
func ownedEmail(p *connector.Provider, profile *connector.Profile) string {
	if profile.Domain != "" || slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.User, Value: policy.Fold(profile.Email)}) {
		return profile.Email
	}
	return ""
}

// accountName returns the account name for a user without an email address. The provider's name is a
// prefix, so that nobody can choose a name that a "user:" rule intends for someone else.
func accountName(p *connector.Provider, profile *connector.Profile) string {
	candidates := []string{profile.Subject}
	if profile.HandleIsUnique || p.Claims.Username != "" {
		candidates = []string{profile.Handle, profile.Subject}
	}
	for _, name := range candidates {
		if name != "" && policy.CheckUserName(p.Name+":"+name) == nil {
			return p.Name + ":" + name
		}
	}
	return p.Name + ":" + token.ShortHash(profile.Subject)
}

// firstLogin returns the account for a subject that is not linked yet. In order, it tries the invited account, the
// account that SCIM provisioned and the account with the same email address. If there is none, it creates one.
func (acc *Accounts) firstLogin(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	invitation string,
) (*store.User, error) {
	if invitation != "" {
		return acc.linkInvited(tx, from, p, profile, invitation)
	}
	user, err := acc.linkProvisioned(tx, from, p, profile)
	if err != nil {
		return nil, err
	}
	if user != nil {
		return user, nil
	}
	name := ownedEmail(p, profile)
	if name != "" {
		same, err := tx.Users().ByEmail(name)
		if err != nil {
			return nil, err
		}
		if len(same) > 0 {
			return same[0], acc.linkByEmail(tx, from, p, profile, same)
		}
	}
	if policy.CheckUserName(name) != nil {
		name = accountName(p, profile)
		// The name may be taken, because handles can be reassigned and subjects may differ only in case.
		_, err := tx.Users().ByName(name)
		taken := err == nil
		if taken {
			name = p.Name + ":" + token.ShortHash(profile.Subject)
		}
	}
	edit, err := acc.firstLoginEdit(tx, p, profile, "")
	if err != nil {
		return nil, err
	}
	inherit, err := directory.InheritDenials(tx.Reader, identifiersOfLogin(p, profile))
	if err != nil {
		return nil, err
	}
	return acc.directory.AddUser(tx, audit.Actor{Name: name, Address: from}, name, inOrder(edit, inherit))
}

// identifiersOfLogin lists the identifiers by which a login can match a user whose account was removed.
func identifiersOfLogin(p *connector.Provider, profile *connector.Profile) []store.Identifier {
	identifiers := []store.Identifier{{Value: profile.Email}}
	for _, value := range []string{profile.Subject, objectID(p, profile), ownHandle(p, profile), profile.Email} {
		identifiers = append(identifiers, store.Identifier{Provider: p.Name, Value: value})
	}
	return identifiers
}

// inOrder returns an edit that applies the given edits one after another.
func inOrder(edits ...directory.Edit) directory.Edit {
	return func(user *store.User) error {
		for _, edit := range edits {
			if err := edit(user); err != nil {
				return err
			}
		}
		return nil
	}
}

// firstLoginEdit is profileEdit plus the default roles from the config file, which are granted only at the first login.
func (acc *Accounts) firstLoginEdit(
	tx *store.Tx,
	p *connector.Provider,
	profile *connector.Profile,
	userID string,
) (directory.Edit, error) {
	edit, err := acc.profileEdit(tx, p, profile, userID)
	if err != nil {
		return nil, err
	}
	return func(user *store.User) error {
		user.AddLocal(policy.Role, store.FromConfig, slices.Concat(p.DefaultRoles, p.DomainRoles[profile.Domain])...)
		return edit(user)
	}, nil
}

// trustedForAddress reports whether a provider's configuration names an email address or its domain.
func trustedForAddress(p *connector.Provider, email string) bool {
	domain, _ := policy.EmailDomain(email)
	return slices.Contains(p.Domains, domain) ||
		slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.Domain, Value: domain}) ||
		slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.User, Value: policy.Fold(email)})
}

// checkIssuer protects accounts when the operator points a provider's name at another issuer, where the same
// subject may belong to someone else. The login is accepted only if it also has the account's verified
// email address, which shows that it is the same person at an issuer that has moved.
func (acc *Accounts) checkIssuer(
	tx *store.Tx,
	p *connector.Provider,
	profile *connector.Profile,
	link *store.Identity,
	user *store.User,
) error {
	first, err := firstIssuer(tx, p)
	if err != nil {
		return err
	}
	if link == nil {
		return nil
	}
	issuer := cmp.Or(link.Issuer, first)
	email := ownedEmail(p, profile)
	hasSameEmail := email != "" && policy.Fold(email) == policy.Fold(user.Email) && user.EmailSource != store.EmailFromUser
	if issuer == p.Origin() || hasSameEmail {
		return nil
	}
	cause := fmt.Errorf("provider %s: the subject %q is that of %s at %s; "+
		"give a new provider a new name or, for the same person, give the account their email",
		p.Name, profile.Subject, user.Name, issuer)
	why := refusal.New(http.StatusForbidden, "Your id at %s belongs to an account from an earlier provider. Ask an administrator.", p.Label)
	return Rejected{Name: accountName(p, profile), Why: why.Because(cause)}
}

// firstIssuer returns the first issuer that was seen under a provider's name, and records the
// current one if there is none yet. Links that have no issuer of their own belong to it.
func firstIssuer(tx *store.Tx, p *connector.Provider) (string, error) {
	key := "first issuer of " + p.Name
	first, err := tx.Metadata().Get(key)
	if err != nil {
		return "", err
	}
	if first != "" {
		return first, nil
	}
	if err := tx.Metadata().Set(key, p.Origin()); err != nil {
		return "", err
	}
	return p.Origin(), nil
}

// linkByEmail links a first login to the account with the same email address. By default, that must be an account that
// an admin has prepared and nobody has used. With "link_by_email" it may be any person's account.
func (acc *Accounts) linkByEmail(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	sameEmail []*store.User,
) error {
	allowed, err := mayLinkByEmail(tx.Reader, p, profile, sameEmail)
	if err != nil {
		return err
	}
	if !allowed {
		why := refusal.New(http.StatusForbidden,
			"An account for %s exists already and is not linked to this %s login. Sign in as you did before, or ask an administrator.",
			profile.Email, p.Label)
		cause := fmt.Errorf(`provider %s may not take over an account by email; see "link_by_email"`, p.Name)
		return Rejected{Name: profile.Email, Why: why.Because(cause)}
	}
	if len(acc.providers) > 1 && !p.LinkByEmail && !trustedForAddress(p, profile.Email) {
		why := refusal.New(http.StatusForbidden,
			"An account for %s is prepared, but %s may not claim it. Sign in another way, or ask an administrator.",
			profile.Email, p.Label)
		cause := fmt.Errorf(`provider %s is one of several, and its "domains" do not name this address's domain`, p.Name)
		return Rejected{Name: profile.Email, Why: why.Because(cause)}
	}
	return acc.linkExisting(tx, from, p, profile, sameEmail[0])
}

func mayLinkByEmail(r *store.Reader, p *connector.Provider, profile *connector.Profile, sameEmail []*store.User) (bool, error) {
	user := sameEmail[0]
	expected, err := r.Users().IsExpected(user)
	if err != nil {
		return false, err
	}
	tokens, err := r.APITokens().OfUser(user.ID)
	if err != nil {
		return false, err
	}
	reassigned, err := hasOtherSubject(r, p, user)
	if err != nil {
		return false, err
	}
	switch {
	case len(sameEmail) > 1, user.Service, reassigned, user.MatchesOnlySelfAssertedEmail(profile.Email):
		return false, nil
	case expected && len(tokens) == 0:
		return true, nil
	case p.LinkByEmail && (user.SignIn.Established() || expected):
		// This excludes an account that has no credential and expects no login, such as one whose invitation was withdrawn.
		return true, nil
	default:
		return false, nil
	}
}

// hasOtherSubject reports whether a provider has already linked or provisioned an account. If so, a first
// login with the account's email address comes from someone else, to whom the address was reassigned.
func hasOtherSubject(r *store.Reader, p *connector.Provider, user *store.User) (bool, error) {
	links, err := r.Identities().OfUser(user.ID)
	if err != nil {
		return false, err
	}
	if slices.ContainsFunc(links, func(link *store.Identity) bool { return link.Provider == p.Name }) {
		return true, nil
	}
	record, err := r.SCIM().User(user.ID)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return record.Provider == p.Name, nil
}

func errHasAccount(p *connector.Provider) error {
	return refusal.Conflict("That %s login has an account here already, so it cannot take up this invitation.", p.Label)
}

// linkInvited consumes an invitation and links a first login to the invited account.
func (acc *Accounts) linkInvited(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	invitation string,
) (*store.User, error) {
	// A provisioned user must use the provisioned account. Otherwise, deactivating them over SCIM would miss their sessions.
	record, err := findProvisioned(tx.Reader, p, profile)
	if err != nil {
		return nil, err
	}
	if record != nil {
		return nil, Rejected{Name: accountName(p, profile), Why: errHasAccount(p)}
	}
	user, err := directory.TakeInvitation(tx, invitation)
	if err != nil {
		return nil, err
	}
	return user, acc.linkExisting(tx, from, p, profile, user)
}

// linkExisting copies the profile of a first login into an existing account, and audits the link.
func (acc *Accounts) linkExisting(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	user *store.User,
) error {
	edit, err := acc.firstLoginEdit(tx, p, profile, user.ID)
	if err != nil {
		return err
	}
	inherit, err := directory.InheritDenials(tx.Reader, identifiersOfLogin(p, profile))
	if err != nil {
		return err
	}
	by := audit.Actor{Name: user.Name, Address: from}
	if err := acc.directory.EditUser(tx, by, user, inOrder(edit, inherit)); err != nil {
		return err
	}
	return acc.audit.Record(tx, by, "user.link", user.Name, p.Name)
}
