package federation

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// People returns a page of the users that the provider has provisioned, and how many match in all.
func (pr *Provisioner) People(ctx context.Context, q Query) (people []Person, total int, err error) {
	q.ExternalID = externalKey(q.ExternalID)
	r := pr.reader(ctx, q)
	rows, total, err := r.SCIM().Users(pr.storeQuery(q))
	if err != nil {
		return nil, 0, err
	}
	ids := make([]string, len(rows))
	for i, row := range rows {
		ids[i] = row.UserID
	}
	deactivated, err := r.Users().DeactivatedAmong(ids)
	if err != nil {
		return nil, 0, err
	}
	for _, row := range rows {
		record, err := readProvisioned(row)
		if err != nil {
			return nil, 0, err
		}
		record.Active = !slices.Contains(deactivated, record.ID)
		people = append(people, record.Person)
	}
	return people, total, nil
}

// Person returns one of the users that the provider has provisioned.
func (pr *Provisioner) Person(ctx context.Context, id string) (Person, error) {
	record, _, err := pr.find(pr.shared.store.Read(ctx), id)
	if err != nil {
		return Person{}, err
	}
	return record.Person, nil
}

// find returns a provisioned user's record and account. It treats another provider's user as one that does not exist.
func (pr *Provisioner) find(r *store.Reader, id string) (*provisioned, *store.User, error) {
	row, err := r.SCIM().User(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil, noUser(id)
	}
	if err != nil {
		return nil, nil, err
	}
	if row.Provider != pr.provider.Name || row.Deleted {
		return nil, nil, noUser(id)
	}
	user, err := r.Users().ByID(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil, noUser(id)
	}
	if err != nil {
		return nil, nil, err
	}
	record, err := readProvisioned(row)
	if err != nil {
		return nil, nil, err
	}
	record.Active = user.SCIMBlock == store.NotBlocked
	return record, user, nil
}

func noUser(id string) error { return refusal.NotFound("There is no user %.80q.", id) }

// AddPerson provisions a user. If their logins at this provider have already created an account, it uses that account.
func (pr *Provisioner) AddPerson(ctx context.Context, person Person) (Person, error) {
	if err := person.validate(); err != nil {
		return Person{}, err
	}
	record := &provisioned{Person: person}
	err := pr.shared.directory.UpdateGlobal(ctx, func(tx *store.Tx) error {
		if err := pr.checkUserNameFree(tx.Reader, &person); err != nil {
			return err
		}
		user, err := pr.accountOf(tx.Reader, &person)
		if err != nil {
			return err
		}
		if user == nil {
			user, err = pr.makeAccount(tx, &person)
		} else {
			err = pr.editAccount(tx, user, &Person{}, &person)
		}
		if err != nil {
			return err
		}
		links, err := tx.Identities().OfUser(user.ID)
		if err != nil {
			return err
		}
		record.awaitsLogin = !slices.ContainsFunc(links, func(link *store.Identity) bool { return link.Provider == pr.provider.Name })
		now := pr.shared.env.Now()
		record.ID = user.ID
		record.AccountName = user.Name
		record.Created = now
		record.Modified = now
		if err := record.save(tx, pr.provider); err != nil {
			return err
		}
		return pr.shared.audit.Record(tx, pr.actor, "user.provision", user.Name, describeIdentifiers(&person))
	})
	return record.Person, err
}

func describeIdentifiers(person *Person) string {
	return fmt.Sprintf("userName %q, externalId %q, email %q", person.UserName, person.ExternalID, person.email())
}

func (pr *Provisioner) checkUserNameFree(r *store.Reader, person *Person) error {
	same, _, err := r.SCIM().Users(pr.storeQuery(Query{Name: person.UserName, Limit: 1}))
	if err != nil {
		return err
	}
	if len(same) > 0 && same[0].UserID != person.ID {
		return refusal.Conflict("There is a user with the userName %q already.", person.UserName)
	}
	return nil
}

func (pr *Provisioner) makeAccount(tx *store.Tx, person *Person) (*store.User, error) {
	p := pr.provider
	email, _ := person.verifiedEmail(p)
	name, err := firstFreeName(tx.Reader, email, p.Name+":"+person.UserName, p.Name+":"+token.ShortHash(token.Random()))
	if err != nil {
		return nil, err
	}
	edit, err := pr.accountEdit(tx.Reader, "", &Person{}, person)
	if err != nil {
		return nil, err
	}
	inherit, err := directory.InheritDenials(tx.Reader, identifiersOfPerson(p, person))
	if err != nil {
		return nil, err
	}
	return pr.shared.directory.AddUser(tx, pr.actor, name, inOrder(edit, inherit))
}

// firstFreeName returns the first valid user name that no account has as its name or email address, or "" if there is none.
func firstFreeName(r *store.Reader, names ...string) (string, error) {
	for _, name := range names {
		if policy.CheckUserName(name) != nil {
			continue
		}
		holders, err := r.Users().ByEmail(name)
		if err != nil {
			return "", err
		}
		if len(holders) == 0 {
			return name, nil
		}
	}
	return "", nil
}

// ChangePerson applies a change to a provisioned user's record and account, and returns the new record.
func (pr *Provisioner) ChangePerson(ctx context.Context, id string, change func(*Person) error) (Person, error) {
	var after Person
	err := pr.shared.directory.UpdateGlobal(ctx, func(tx *store.Tx) error {
		record, user, err := pr.find(tx.Reader, id)
		if err != nil {
			return err
		}
		before := record.Person
		after = before
		after.Emails = slices.Clone(before.Emails)
		if err := change(&after); err != nil {
			return err
		}
		after.ID = before.ID
		after.Created = before.Created
		after.Modified = before.Modified
		if err := after.validate(); err != nil {
			return err
		}
		if reflect.DeepEqual(before, after) {
			return nil
		}
		if err := pr.checkUserNameFree(tx.Reader, &after); err != nil {
			return err
		}
		if err := pr.editAccount(tx, user, &before, &after); err != nil {
			return err
		}
		after.Modified = pr.shared.env.Now()
		record.Person = after
		if err := record.save(tx, pr.provider); err != nil {
			return err
		}
		if describeIdentifiers(&before) == describeIdentifiers(&after) {
			return nil
		}
		return pr.shared.audit.Record(tx, pr.actor, "user.provision", user.Name, describeIdentifiers(&after))
	})
	return after, err
}

func (pr *Provisioner) editAccount(tx *store.Tx, user *store.User, before, after *Person) error {
	edit, err := pr.accountEdit(tx.Reader, user.ID, before, after)
	if err != nil {
		return err
	}
	return pr.shared.directory.EditUser(tx, pr.actor, user, edit)
}

// accountEdit copies only the attributes that have changed, so that it does not undo what logins have set.
func (pr *Provisioner) accountEdit(r *store.Reader, userID string, before, after *Person) (directory.Edit, error) {
	former, _ := before.verifiedEmail(pr.provider)
	email, domain := after.verifiedEmail(pr.provider)
	emailChanged := email != former
	if emailChanged && email != "" {
		same, err := r.Users().ByEmail(email)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(same, func(other *store.User) bool { return other.ID != userID }) {
			email = ""
			domain = ""
		}
	}
	return func(user *store.User) error {
		user.LinkProvider()
		// Someone who controls an account's address can take over the account, through a password reset or "link_by_email".
		protected := holdsAdmin(user) || user.SignIn.Password && pr.shared.env.Settings.PasswordsOn()
		if emailChanged && !protected {
			assertEmail(pr.shared.env.Snapshot(), pr.provider, user, email, domain)
		}
		if !user.SignIn.Password { // someone with a password keeps their own name
			if after.displayName() != before.displayName() {
				user.DisplayName = after.displayName()
			}
			if after.Name != before.Name {
				user.GivenName = after.Name.GivenName
				user.FamilyName = after.Name.FamilyName
			}
		}
		if after.Active {
			user.SCIMBlock = store.NotBlocked
		} else {
			block(user, store.Deactivated)
		}
		return nil
	}, nil
}

func holdsAdmin(user *store.User) bool {
	return slices.Contains(user.Names(policy.Role), config.AdminRole)
}

// block blocks an account and permanently removes its admin role. Otherwise a provider could create an admin by reactivating the user.
func block(user *store.User, reason store.BlockReason) {
	if user.SCIMBlock == store.NotBlocked {
		user.RemoveMemberships(func(m store.Membership) bool { return m.Kind == policy.Role && m.Name == config.AdminRole })
	}
	user.SCIMBlock = reason
}

// RemovePerson removes a provisioned account. It only blocks the account if that has another way to sign in,
// or if an admin has disabled it. Otherwise the provider could undo the admin's decision by creating the user again.
func (pr *Provisioner) RemovePerson(ctx context.Context, id string) error {
	return pr.shared.directory.UpdateGlobal(ctx, func(tx *store.Tx) error {
		record, user, err := pr.find(tx.Reader, id)
		if err != nil {
			return err
		}
		links, err := tx.Identities().OfUser(id)
		if err != nil {
			return err
		}
		err = pr.shared.directory.EditUser(tx, pr.actor, user, func(user *store.User) error {
			user.RemoveMemberships(func(m store.Membership) bool { return m.Provider == pr.provider.Name })
			block(user, store.DeletedByProvider)
			return nil
		})
		if err != nil {
			return err
		}
		hasOtherProvider := slices.ContainsFunc(links, func(link *store.Identity) bool { return link.Provider != pr.provider.Name })
		if !user.Disabled && !user.Service && !user.SignIn.Password && !hasOtherProvider {
			return pr.shared.directory.RemoveUser(tx, pr.actor, user)
		}
		record.deleted = true
		if err := record.save(tx, pr.provider); err != nil {
			return err
		}
		return pr.shared.audit.Record(tx, pr.actor, "user.unprovision", user.Name, "the account stays, switched off")
	})
}
