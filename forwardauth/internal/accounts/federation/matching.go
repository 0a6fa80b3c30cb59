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
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A provider reports a user in two ways, through SCIM and through a login, and either may come first.
// This file makes both lead to the same account. Once a login has linked the account, only the
// link decides whose account it is, and SCIM cannot change that.

// accountOf returns the existing account of a user who is being provisioned, or nil if one must be created.
// It looks for a linked subject first, and then for a matching name or email address.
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
		status, err := pr.ownershipOf(r, user, person)
		if err != nil {
			return nil, err
		}
		switch status {
		case provisionable:
			return user, nil
		case deletedOther:
			return nil, errDeletedOther(subject)
		default:
			return nil, refusal.Conflict("The account of %q is provisioned already, as another user.", subject)
		}
	}

	return pr.accountByName(r, person)
}

// accountByName is the part of accountOf that matches names and email addresses.
func (pr *Provisioner) accountByName(r *store.Reader, person *Person) (*store.User, error) {
	p := pr.provider
	var conflict error
	addresses := slices.DeleteFunc([]string{person.email(), person.UserName}, func(text string) bool { return !withinDomains(p, text) })
	for _, name := range append(addresses, p.Name+":"+person.UserName) {
		holders, err := r.Users().ByEmail(name)
		if err != nil {
			return nil, err
		}
		for _, user := range holders {
			status, err := pr.ownershipOf(r, user, person)
			if err != nil {
				return nil, err
			}
			switch {
			case status == provisionable && !user.MatchesOnlySelfAssertedEmail(name):
				return user, nil
			case status == deletedOther:
				conflict = errDeletedOther(name)
			case status != provisionedHere:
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

// ownership says how an existing account relates to a provider that wants to provision a user.
type ownership int

const (
	// foreign means that an admin or another provider manages the account.
	foreign ownership = iota
	// provisionable means that the account is the provider's own, and may be provisioned as this user.
	provisionable
	// provisionedHere means that the provider has already provisioned the account.
	provisionedHere
	// deletedOther means that the provider has deleted or refused the account's user, who may be a different person.
	deletedOther
)

func (pr *Provisioner) ownershipOf(r *store.Reader, user *store.User, person *Person) (ownership, error) {
	p := pr.provider
	record, err := r.SCIM().User(user.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return foreign, err
	}
	blockedAsDeleted := user.SCIMBlock != store.NotBlocked
	if record != nil {
		if record.Provider != p.Name && (!record.Deleted || blockedAsDeleted) {
			return foreign, nil
		}
		if !record.Deleted {
			return provisionedHere, nil
		}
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
	// A userName or an address can be reassigned. Only the externalId shows that a deleted user has come back.
	hasTheirID := wasProvisioned && person.ExternalID != "" && record.ExternalKey == externalKey(person.ExternalID)
	hasTheirSubject := slices.ContainsFunc(links, func(link *store.Identity) bool {
		return slices.Contains(subjectsOf(p, &Person{ExternalID: person.ExternalID}), link.Subject)
	})
	if hasTheirID || hasTheirSubject {
		return provisionable, nil
	}
	return deletedOther, nil
}

// subjectsOf lists the subjects that a provisioned user's logins may have.
func subjectsOf(p *connector.Provider, person *Person) []string {
	subjects := []string{person.ExternalID, externalKey(person.ExternalID), person.UserName}
	for _, tenant := range p.Tenants {
		subjects = append(subjects, tenant+":"+externalKey(person.ExternalID))
	}
	return slices.DeleteFunc(subjects, func(subject string) bool { return subject == "" })
}

// objectID returns a profile's subject. It removes the tenant ID, if the subject begins with one.
func objectID(p *connector.Provider, profile *connector.Profile) string {
	if !p.Traits().TenantInSubject {
		return profile.Subject
	}
	_, id, _ := strings.Cut(profile.Subject, ":")
	return id
}

// findProvisioned returns the record of the account that SCIM has provisioned for a first login, or nil if there is none.
func findProvisioned(r *store.Reader, p *connector.Provider, profile *connector.Profile) (*provisioned, error) {
	email := ownedEmail(p, profile)
	// The most reliable identifier comes first.
	lookups := []struct {
		query store.ProvisionedQuery
		// exactSubject requires the userName to equal the subject, since OAuth subjects may differ only in case.
		exactSubject bool
	}{
		{query: store.ProvisionedQuery{ExternalKey: externalKey(objectID(p, profile))}},
		{query: store.ProvisionedQuery{NameKey: policy.Fold(profile.Subject)}, exactSubject: p.Traits().CaseSensitiveSubjects},
		{query: store.ProvisionedQuery{NameKey: policy.Fold(ownHandle(p, profile))}},
		{query: store.ProvisionedQuery{NameKey: policy.Fold(email)}},
		{query: store.ProvisionedQuery{EmailKey: policy.Fold(email)}},
	}
	for _, lookup := range lookups {
		query := lookup.query
		if query == (store.ProvisionedQuery{}) {
			continue
		}
		query.Provider = p.Name
		query.Limit = maxCandidates
		records, err := awaitingFirstLogin(r, query)
		if err != nil {
			return nil, err
		}
		if len(records) > 1 {
			cause := fmt.Errorf("provider %s sent several users that fit, such as %q and %q", p.Name, records[0].UserName, records[1].UserName)
			return nil, refuseFirstLogin(p, profile, cause)
		}
		if len(records) == 1 && (!lookup.exactSubject || records[0].UserName == profile.Subject) {
			return records[0], nil
		}
	}
	return nil, nil
}

// maxCandidates limits the search among users who share an externalId or an email address.
const maxCandidates = 100

// awaitingFirstLogin returns the records that match a query and that no login has linked yet.
func awaitingFirstLogin(r *store.Reader, q store.ProvisionedQuery) ([]*provisioned, error) {
	rows, _, err := r.SCIM().Users(q)
	if err != nil {
		return nil, err
	}
	var records []*provisioned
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

// ownHandle returns a profile's handle if nobody else can choose the same one, and otherwise "".
func ownHandle(p *connector.Provider, profile *connector.Profile) string {
	if profile.HandleIsUnique && !p.HasPublicGroups() {
		return profile.Handle
	}
	return ""
}

func refuseFirstLogin(p *connector.Provider, profile *connector.Profile, cause error) error {
	message := language.Phrase("%s has set up an account here, and it is not certain that it is yours. Ask an administrator.")
	return Rejected{
		Name: cmp.Or(profile.Email, accountName(p, profile)),
		Why:  refusal.New(http.StatusForbidden, message, p.Label).Because(cause),
	}
}

// linkProvisioned links a first login to the account that SCIM has provisioned for it. It returns nil if there is none.
func (acc *Accounts) linkProvisioned(
	tx *store.Tx,
	from netip.Addr,
	p *connector.Provider,
	profile *connector.Profile,
) (*store.User, error) {
	record, err := findProvisioned(tx.Reader, p, profile)
	if err != nil {
		return nil, err
	}
	if record == nil {
		return nil, nil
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
	// The login may carry identifiers of a removed account that SCIM did not send.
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

// unseenIdentifiers returns the identifiers of a login that provisioning has not already looked up.
// Looking those up again would restore a denial that an admin has lifted since.
func unseenIdentifiers(p *connector.Provider, profile *connector.Profile, person *Person) []store.Identifier {
	seen := identifiersOfPerson(p, person)
	return slices.DeleteFunc(identifiersOfLogin(p, profile), func(identifier store.Identifier) bool {
		return slices.Contains(seen, identifier)
	})
}

// checkProvisionedName prevents the holder of a SCIM token from choosing who signs in under a given name.
//
// If the account is an admin's or a rule mentions it, the login itself must show the account's name. Any other
// account is renamed to the name that the login would have given it, so that the rules for that name apply.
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
	if holdsAdmin(user) || len(acc.env.Snapshot().ReferencesTo(directory.UserName(user.Name))) > 0 {
		shown := []string{email, handle, profile.Subject, p.Name + ":" + email, p.Name + ":" + handle, accountName(p, profile)}
		if slices.ContainsFunc(shown, func(name string) bool {
			return policy.Fold(name) == policy.Fold(user.Name) || policy.Fold(name) == policy.Fold(record.AccountName)
		}) {
			return nil
		}
		cause := fmt.Errorf("%s is an admin or is named by a rule, and the login does not show that name; if it is theirs, rename it to %s",
			user.Name, cmp.Or(email, accountName(p, profile)))
		return refuseFirstLogin(p, profile, cause)
	}
	if user.Name != record.AccountName || policy.CheckUserName(email) != nil || policy.Fold(email) == policy.Fold(user.Name) {
		return nil
	}
	holders, err := tx.Users().ByEmail(email)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(holders, func(other *store.User) bool { return other.ID != user.ID }) {
		return nil
	}
	before := *user
	user.Name = email
	if err := tx.Users().Save(&before, user); err != nil {
		return err
	}
	return acc.audit.Record(tx, audit.Actor{Name: email, Address: from}, "user.rename", email, fmt.Sprintf("was %q", before.Name))
}

// keepProvisionedIfAny applies keepProvisioned if the provider has provisioned the account.
func keepProvisionedIfAny(r *store.Reader, p *connector.Provider, userID string, edit directory.Edit) (directory.Edit, error) {
	if p.SCIMToken == "" {
		return edit, nil
	}
	rows, _, err := r.SCIM().Users(store.ProvisionedQuery{Provider: p.Name, ID: userID, Limit: 1})
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 {
		return edit, nil
	}
	record, err := readProvisioned(rows[0])
	if err != nil {
		return nil, err
	}
	return keepProvisioned(p, &record.Person, edit), nil
}

// keepProvisioned wraps a login's edit, so that it keeps the provisioned email address and names if the login has none.
func keepProvisioned(p *connector.Provider, person *Person, edit directory.Edit) directory.Edit {
	return func(user *store.User) error {
		before := *user
		if err := edit(user); err != nil {
			return err
		}
		email, _ := person.verifiedEmail(p)
		if user.Email == "" && policy.Fold(before.Email) == policy.Fold(email) {
			user.Email = before.Email
			user.Domain = before.Domain
		}
		user.GivenName = cmp.Or(user.GivenName, before.GivenName)
		user.FamilyName = cmp.Or(user.FamilyName, before.FamilyName)
		return nil
	}
}
