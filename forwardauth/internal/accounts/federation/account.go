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

// ownedEmail returns the email if the provider runs its domain, or if the
// operator admitted that very address.
func ownedEmail(p *connector.Provider, profile *connector.Profile) string {
	if profile.Domain != "" || slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.User, Value: policy.Fold(profile.Email)}) {
		return profile.Email
	}
	return ""
}

// accountName is for someone without an email. The prefix keeps a person from
// choosing a name that a user: rule means for someone else.
func accountName(p *connector.Provider, profile *connector.Profile) string {
	candidates := []string{profile.Subject}
	if profile.HandleIsTheirs || p.Claims.Username != "" {
		candidates = []string{profile.Handle, profile.Subject}
	}
	for _, name := range candidates {
		if name != "" && policy.CheckUserName(p.Name+":"+name) == nil {
			return p.Name + ":" + name
		}
	}
	return p.Name + ":" + token.ShortHash(profile.Subject)
}

// firstLogin makes an account, or takes the one of an invitation or the one that was
// provisioned, or claims the one with the same email.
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
	if user, err := acc.linkProvisioned(tx, from, p, profile); user != nil || err != nil {
		return user, err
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
		// A handle can pass to someone else, and subjects may differ in case alone.
		if _, err := tx.Users().ByName(name); err == nil {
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

// identifiersOfLogin lists all by which a login may be that of a person whose account was removed.
func identifiersOfLogin(p *connector.Provider, profile *connector.Profile) []store.Identifier {
	identifiers := []store.Identifier{{Value: profile.Email}}
	for _, value := range []string{profile.Subject, objectID(p, profile), ownHandle(p, profile), profile.Email} {
		identifiers = append(identifiers, store.Identifier{Provider: p.Name, Value: value})
	}
	return identifiers
}

// inOrder joins edits into one.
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

// firstLoginEdit is profileEdit with the roles that the config file gives once.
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

// trustedForAddress reports whether the operator tied an address, or its domain, to a provider.
func trustedForAddress(p *connector.Provider, email string) bool {
	domain, _ := policy.EmailDomain(email)
	return slices.Contains(p.Domains, domain) ||
		slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.Domain, Value: domain}) ||
		slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.User, Value: policy.Fold(email)})
}

// checkIssuer keeps an account from whoever has its subject at another issuer
// that took over the provider's name. With the account's verified email too,
// it is the same person at an issuer that moved.
func (acc *Accounts) checkIssuer(
	tx *store.Tx,
	p *connector.Provider,
	profile *connector.Profile,
	link *store.Identity,
	user *store.User,
) error {
	// Links that name no issuer belong to the first that was seen under this name.
	record := "first issuer of " + p.Name
	first, err := tx.Metadata().Get(record)
	if err == nil && first == "" {
		first = p.Origin()
		err = tx.Metadata().Set(record, p.Origin())
	}
	if err != nil || link == nil {
		return err
	}
	origin := cmp.Or(link.Issuer, first)
	email := ownedEmail(p, profile)
	if origin == p.Origin() || email != "" && policy.Fold(email) == policy.Fold(user.Email) && user.EmailSource != store.EmailFromUser {
		return nil
	}
	return Rejected{Name: accountName(p, profile), Why: refusal.New(http.StatusForbidden,
		"Your id at %s belongs to an account from an earlier provider. Ask an administrator.", p.Label).
		Because(
			fmt.Errorf(
				"provider %s: the subject %q is that of %s at %s; give a new provider a new name or, for the same person, give the account their email",
				p.Name,
				profile.Subject,
				user.Name,
				origin,
			),
		)}
}

// linkByEmail links an account that an admin prepared and nobody has used or, if the
// operator opted in, any person's.
func (acc *Accounts) linkByEmail(tx *store.Tx, from netip.Addr, p *connector.Provider, profile *connector.Profile, same []*store.User) error {
	user := same[0]
	expected, err := tx.Users().IsExpected(user)
	if err != nil {
		return err
	}
	tokens, err := tx.APITokens().OfUser(user.ID)
	if err != nil {
		return err
	}
	prepared := expected && len(tokens) == 0
	inherited, err := hasOtherSubject(tx.Reader, p, user)
	if err != nil {
		return err
	}
	// An account with no way in that expects nobody, such as one whose invitation was withdrawn, is nobody's to link.
	linkable := p.LinkByEmail && (user.SignIn.Established() || expected)
	if len(same) > 1 || user.Service || inherited || user.OnlyChose(profile.Email) || !prepared && !linkable {
		return Rejected{Name: profile.Email, Why: refusal.New(
			http.StatusForbidden,
			"An account for %s exists already and is not linked to this %s login. Sign in as you did before, or ask an administrator.",
			profile.Email,
			p.Label,
		).
			Because(fmt.Errorf(`provider %s may not take over an account by email; see "link_by_email"`, p.Name))}
	}
	if len(acc.providers) > 1 && !p.LinkByEmail && !trustedForAddress(p, profile.Email) {
		return Rejected{Name: profile.Email, Why: refusal.New(http.StatusForbidden,
			"An account for %s is prepared, but %s may not claim it. Sign in another way, or ask an administrator.", profile.Email, p.Label).
			Because(fmt.Errorf(`provider %s is one of several, and its "domains" do not name this address's domain`, p.Name))}
	}
	return acc.linkExisting(tx, from, p, profile, user)
}

// hasOtherSubject reports whether a provider knows an account already. A login
// that is not linked to it is then from someone who inherited the address.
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

func (acc *Accounts) linkInvited(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	invitation string,
) (*store.User, error) {
	// Or switching them off over SCIM would miss the account that they use.
	if record, err := findProvisioned(tx.Reader, p, profile); record != nil || err != nil {
		return nil, cmp.Or[error](err, Rejected{Name: accountName(p, profile), Why: errHasAccount(p)})
	}
	user, err := directory.TakeInvitation(tx, invitation)
	if err != nil {
		return nil, err
	}
	return user, acc.linkExisting(tx, from, p, profile, user)
}

// linkExisting gives an account that exists what a provider says at a first login.
func (acc *Accounts) linkExisting(tx *store.Tx, from netip.Addr, p *connector.Provider, profile *connector.Profile, user *store.User) error {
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
