package federation

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A provider tells of a person in two ways, by provisioning and by a login, and either may
// come first. This file has both end at one account. Once a login has linked it, the link
// alone says whose it is, and provisioning cannot move that.

// accountOf returns the account that is a person's already, or nil if one is to be made.
func (pr *Provisioner) accountOf(r *store.Reader, person *Person) (*store.User, error) {
	p := pr.provider
	for _, subject := range subjectsOf(p, person) {
		_, user, err := linked(r, p, subject)
		if err != nil {
			return nil, err
		}
		if user == nil {
			continue
		}
		standing, err := pr.ownershipOf(r, user, person)
		switch {
		case err != nil:
			return nil, err
		case standing == provisionable:
			return user, nil
		case standing == deletedOther:
			return nil, errDeletedOther(subject)
		default:
			return nil, refusal.Conflict("The account of %q is provisioned already, as another user.", subject)
		}
	}

	var conflict error
	addresses := slices.DeleteFunc([]string{person.email(), person.UserName}, func(text string) bool { return !withinDomains(p, text) })
	for _, name := range append(addresses, p.Name+":"+person.UserName) {
		holders, err := r.Users().ByEmail(name)
		if err != nil {
			return nil, err
		}
		for _, user := range holders {
			standing, err := pr.ownershipOf(r, user, person)
			switch {
			case err != nil:
				return nil, err
			case standing == provisionable && !user.OnlyChose(name):
				return user, nil
			case standing == deletedOther:
				conflict = errDeletedOther(name)
			case standing != provisionedHere:
				conflict = refusal.Conflict("An account for %s exists, and is not this provider's. "+
					"Have them sign in through it first, or have an administrator remove the account.", name)
			}
		}
	}
	return nil, conflict
}

func errDeletedOther(name string) error {
	return refusal.Conflict("The account for %s is that of a user who was deleted or refused, "+
		"and the externalId does not show that this is the same person. An administrator must remove that account "+
		"or, for the same person, run \"postern user enable\" and have them sign in.", name)
}

// ownership is what an account is to a provider that wants to provision a person.
type ownership int

const (
	// foreign is an admin's account, or another provider's.
	foreign ownership = iota
	// provisionable is the provider's own account, which it may provision as this person.
	provisionable
	provisionedHere
	// deletedOther is of someone who may be another person, and whom the provider has deleted or refused.
	deletedOther
)

func (pr *Provisioner) ownershipOf(r *store.Reader, user *store.User, person *Person) (ownership, error) {
	p := pr.provider
	record, err := r.SCIM().User(user.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return foreign, err
	}
	blockedAsDeleted := user.SCIMBlock != store.NotBlocked
	switch {
	case record == nil:
	case record.Provider != p.Name && (!record.Deleted || blockedAsDeleted):
		return foreign, nil
	case !record.Deleted:
		return provisionedHere, nil
	}

	links, err := r.Identities().OfUser(user.ID)
	if err != nil {
		return foreign, err
	}
	links = slices.DeleteFunc(links, func(link *store.Identity) bool { return link.Provider != p.Name })
	wasProvisioned := record != nil && record.Provider == p.Name
	if len(links) == 0 && !wasProvisioned {
		return foreign, nil
	}
	withdrawn := slices.ContainsFunc(links, func(link *store.Identity) bool { return link.Withdrawn })
	if !blockedAsDeleted && (!withdrawn || !user.SignIn.Password) {
		return provisionable, nil
	}
	// A userName or an address can pass to someone else. Only the externalId shows that a deleted person is back.
	hasTheirID := wasProvisioned && person.ExternalID != "" && record.ExternalKey == externalKey(person.ExternalID)
	hasTheirSubject := slices.ContainsFunc(links, func(link *store.Identity) bool {
		return slices.Contains(subjectsOf(p, &Person{ExternalID: person.ExternalID}), link.Subject)
	})
	if hasTheirID || hasTheirSubject {
		return provisionable, nil
	}
	return deletedOther, nil
}

// subjectsOf lists what a person's logins may have as their subject.
func subjectsOf(p *connector.Provider, person *Person) []string {
	subjects := []string{person.ExternalID, externalKey(person.ExternalID), person.UserName}
	for _, tenant := range p.Tenants {
		subjects = append(subjects, tenant+":"+externalKey(person.ExternalID))
	}
	return slices.DeleteFunc(subjects, func(subject string) bool { return subject == "" })
}

// objectID is the subject without the tenant that Entra's begin with.
func objectID(p *connector.Provider, profile *connector.Profile) string {
	if p.Type != config.Entra {
		return profile.Subject
	}
	_, id, _ := strings.Cut(profile.Subject, ":")
	return id
}

// findProvisioned returns the record of the account that was provisioned for a first login, or nil.
func findProvisioned(r *store.Reader, p *connector.Provider, profile *connector.Profile) (*provisioned, error) {
	email := ownedEmail(p, profile)
	// The surest first.
	for i, q := range []store.ProvisionedQuery{
		{ExternalKey: externalKey(objectID(p, profile))},
		{NameKey: policy.Fold(profile.Subject)},
		{NameKey: policy.Fold(ownHandle(p, profile))},
		{NameKey: policy.Fold(email)},
		{EmailKey: policy.Fold(email)},
	} {
		if q == (store.ProvisionedQuery{}) {
			continue
		}
		q.Provider = p.Name
		q.Limit = maxCandidates
		records, err := awaitingFirstLogin(r, q)
		switch {
		case err != nil:
			return nil, err
		case len(records) > 1:
			return nil, refuseFirstLogin(
				p,
				profile,
				fmt.Errorf("provider %s sent several users that fit, such as %q and %q", p.Name, records[0].UserName, records[1].UserName),
			)
		// OAuth's subjects may differ in case alone.
		case len(records) == 1 && (i != 1 || !p.SpeaksOAuth() || records[0].UserName == profile.Subject):
			return records[0], nil
		}
	}
	return nil, nil
}

// maxCandidates bounds the search among those who share an externalId or an email.
const maxCandidates = 100

func awaitingFirstLogin(r *store.Reader, q store.ProvisionedQuery) (records []*provisioned, err error) {
	rows, _, err := r.SCIM().Users(q)
	if err != nil {
		return nil, err
	}
	for _, row := range rows {
		if !row.AwaitsLogin {
			continue
		}
		record, err := readProvisioned(row)
		if err != nil {
			return nil, err
		}
		records = append(records, record)
	}
	return records, nil
}

// ownHandle is the handle if nobody else can choose it.
func ownHandle(p *connector.Provider, profile *connector.Profile) string {
	if profile.HandleIsTheirs && !p.OpenToAll() {
		return profile.Handle
	}
	return ""
}

func refuseFirstLogin(p *connector.Provider, profile *connector.Profile, why error) error {
	return Rejected{Name: cmp.Or(profile.Email, accountName(p, profile)), Why: refusal.New(http.StatusForbidden,
		language.Phrase("%s has set up an account here, and it is not certain that it is yours. Ask an administrator."), p.Label).Because(why)}
}

// linkProvisioned gives a first login the account that was provisioned for it, or returns nil.
func (acc *Accounts) linkProvisioned(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
) (*store.User, error) {
	record, err := findProvisioned(tx.Reader, p, profile)
	if record == nil {
		return nil, err
	}
	user, err := tx.Users().ByID(record.ID)
	if err != nil {
		return nil, err
	}
	if err := acc.checkProvisionedName(tx, from, p, profile, record, user); err != nil {
		return nil, err
	}
	by := audit.Actor{Name: user.Name, Address: from}
	edit, err := acc.firstLoginEdit(tx, p, profile, user.ID)
	if err != nil {
		return nil, err
	}
	// SCIM may have known them by other identifiers than their earlier account's logins did.
	inherit, err := directory.InheritDenials(tx.Reader, unseenIdentifiers(p, profile, &record.Person))
	if err != nil {
		return nil, err
	}
	if err := acc.directory.EditUser(tx, by, user, inOrder(keepProvisioned(p, &record.Person, edit), inherit)); err != nil {
		return nil, err
	}
	record.awaitsLogin = false
	if err := record.save(tx, p); err != nil {
		return nil, err
	}
	return user, acc.audit.Record(tx, by, "user.link", user.Name, p.Name)
}

// identifiersOfPerson is identifiersOfLogin for SCIM.
func identifiersOfPerson(p *connector.Provider, person *Person) []store.Identifier {
	email, _ := person.verifiedEmail(p)
	identifiers := []store.Identifier{{Value: email}}
	for _, subject := range subjectsOf(p, person) {
		identifiers = append(identifiers, store.Identifier{Provider: p.Name, Value: subject})
	}
	return identifiers
}

// unseenIdentifiers leaves out what provisioning has looked up, so that a denial which an admin has lifted stays lifted.
func unseenIdentifiers(p *connector.Provider, profile *connector.Profile, person *Person) []store.Identifier {
	seen := identifiersOfPerson(p, person)
	return slices.DeleteFunc(identifiersOfLogin(p, profile), func(identifier store.Identifier) bool {
		return slices.Contains(seen, identifier)
	})
}

// checkProvisionedName keeps a token from choosing who signs in under a name. An account that is an
// admin's, or that a rule names, goes only to a login that itself shows the name. Any other
// takes the name that the login would have given it, so that the rules for that one hold.
func (acc *Accounts) checkProvisionedName(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
	record *provisioned,
	user *store.User,
) error {
	email := ownedEmail(p, profile)
	handle := ownHandle(p, profile)
	if holdsAdmin(user) || len(acc.env.Snapshot().UsesOf(directory.UserName(user.Name))) > 0 {
		shown := []string{email, handle, profile.Subject, p.Name + ":" + email, p.Name + ":" + handle, accountName(p, profile)}
		if slices.ContainsFunc(shown, func(name string) bool {
			return policy.Fold(name) == policy.Fold(user.Name) || policy.Fold(name) == policy.Fold(record.AccountName)
		}) {
			return nil
		}
		return refuseFirstLogin(
			p,
			profile,
			fmt.Errorf("%s is an admin or is named by a rule, and the login does not show that name; if it is theirs, rename it to %s",
				user.Name, cmp.Or(email, accountName(p, profile))),
		)
	}
	if user.Name != record.AccountName || policy.CheckUserName(email) != nil || policy.Fold(email) == policy.Fold(user.Name) {
		return nil
	}
	holders, err := tx.Users().ByEmail(email)
	if err != nil || slices.ContainsFunc(holders, func(other *store.User) bool { return other.ID != user.ID }) {
		return err
	}
	before := *user
	user.Name = email
	if err := tx.Users().Save(&before, user); err != nil {
		return err
	}
	return acc.audit.Record(tx, audit.Actor{Name: email, Address: from}, "user.rename", email, fmt.Sprintf("was %q", before.Name))
}

// keepProvisionedIfAny is overProvisioned for an account that may have a record.
func keepProvisionedIfAny(r *store.Reader, p *connector.Provider, userID string, edit directory.Edit) (directory.Edit, error) {
	if p.SCIMToken == "" {
		return edit, nil
	}
	rows, _, err := r.SCIM().Users(store.ProvisionedQuery{Provider: p.Name, ID: userID, Limit: 1})
	if len(rows) == 0 {
		return edit, err
	}
	record, err := readProvisioned(rows[0])
	return keepProvisioned(p, &record.Person, edit), err
}

// keepProvisioned has a login's edit leave what was provisioned, where the login brings nothing.
func keepProvisioned(p *connector.Provider, person *Person, edit directory.Edit) directory.Edit {
	return func(user *store.User) error {
		before := *user
		if err := edit(user); err != nil {
			return err
		}
		if email, _ := person.verifiedEmail(p); user.Email == "" && policy.Fold(before.Email) == policy.Fold(email) {
			user.Email = before.Email
			user.Domain = before.Domain
		}
		user.GivenName, user.FamilyName = cmp.Or(user.GivenName, before.GivenName), cmp.Or(user.FamilyName, before.FamilyName)
		return nil
	}
}
