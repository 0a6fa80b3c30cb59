package store

import (
	"cmp"
	"database/sql"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// User is a person or a service account.
type User struct {
	ID          string
	Name        string
	DisplayName string
	Service     bool

	Email         string // verified, or empty
	EmailSource   EmailSource
	EmailProvider string // set for EmailFromProvider
	// Domain is what domain: rules see. Deny rules also see AdminDomain, that of the last address that an admin asserted.
	Domain      string
	AdminDomain string

	SignIn       SignInMethods
	PasswordHash string

	// See [User.Blocked].
	Disabled      bool
	SCIMBlock     BlockReason
	ProviderBlock BlockReason

	Version     int64
	CreatedAt   time.Time
	LastLoginAt time.Time
	Memberships []Membership
	// Ended are memberships whose end has come, and which are yet to be removed. They count for nothing.
	Ended []Membership
	Particulars
}

// Particulars are what a provider tells of a person beyond their name, for apps.
type Particulars struct {
	GivenName, FamilyName string
	Picture               string // an https URL, which Postern never fetches
}

var users = table[User]{
	name: "postern_users",
	columns: "id, name, name_key, display_name, service, email, email_key, email_source, email_provider, domain, admin_domain, " +
		"by_password, by_passkey, by_provider, by_claim, password_hash, disabled, scim_block, provider_block, " +
		"version, created_at, last_login_at, given_name, family_name, picture",
	key: 1,
	fields: func(u *User) []any {
		nameKey := policy.Fold(u.Name)
		emailKey := policy.Fold(u.Email)
		return []any{
			&u.ID, &u.Name, &nameKey, &u.DisplayName, &u.Service,
			&u.Email, &emailKey, (*string)(&u.EmailSource), &u.EmailProvider, &u.Domain, &u.AdminDomain,
			&u.SignIn.Password, &u.SignIn.Passkey, &u.SignIn.Provider, &u.SignIn.Claim, &u.PasswordHash,
			&u.Disabled, (*string)(&u.SCIMBlock), (*string)(&u.ProviderBlock),
			&u.Version, millis{Time: &u.CreatedAt}, millis{Time: &u.LastLoginAt}, &u.GivenName, &u.FamilyName, &u.Picture,
		}
	},
}

// userIsActive is [User.Active] in SQL.
const userIsActive = "NOT disabled AND scim_block = '' AND provider_block = ''"

// ByID finds a user by id.
func (r UserReader) ByID(id string) (*User, error) { return r.reader.user("WHERE id = $1", id) }

// ByName finds a user by name, without ASCII case.
func (r UserReader) ByName(name string) (*User, error) {
	return r.reader.user("WHERE name_key = $1", policy.Fold(name))
}

func (r *Reader) user(clauses, key string) (*User, error) {
	user, err := users.one(r, clauses, key)
	if err != nil {
		return nil, err
	}
	return user, r.loadMemberships(user)
}

// NameOf returns a user's name, or "" if they are gone.
func (r UserReader) NameOf(id string) (string, error) {
	return value[string](r.reader, "SELECT name FROM postern_users WHERE id = $1", id)
}

// ByEmail finds up to two users whose name or email is the address.
func (r UserReader) ByEmail(email string) ([]*User, error) {
	return r.reader.users("WHERE email_key = $1 OR name_key = $1 LIMIT 2", policy.Fold(email))
}

// ByNameOrEmail finds the user with a name, or else the only one with that email.
func (r UserReader) ByNameOrEmail(typed string) (*User, error) {
	user, err := r.ByName(typed)
	if !errors.Is(err, ErrNotFound) || !strings.Contains(typed, "@") {
		return user, err
	}
	same, err := r.ByEmail(typed)
	if len(same) != 1 || err != nil {
		return nil, cmp.Or(err, ErrNotFound)
	}
	return same[0], nil
}

func (r *Reader) users(clauses string, args ...any) ([]*User, error) {
	found, err := users.all(r, clauses, args...)
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return found, r.loadMemberships(found...)
}

// Exist reports whether there is any user.
func (r UserReader) Exist() (bool, error) {
	return value[bool](r.reader, "SELECT EXISTS (SELECT 1 FROM postern_users)")
}

// RoleHeldByOthers reports whether an enabled person other than one user holds a role everywhere, with no end.
func (r MembershipReader) RoleHeldByOthers(role, userID string) (bool, error) {
	return value[bool](r.reader, `SELECT EXISTS (SELECT 1 FROM postern_memberships m JOIN postern_users u ON u.id = m.user_id
		WHERE m.kind = 'role' AND m.name = $1 AND m.ends_at = 0 AND u.id <> $2 AND NOT u.service AND `+userIsActive+")", role, userID)
}

// Save writes a user. Before is the record as it was read in this update,
// or nil for a new user.
func (w UserWriter) Save(before, user *User) error {
	w.tx.Needs(OfUser(user.ID))
	user.Version++
	if err := users.put(w.tx, user); err != nil {
		return err
	}
	if before == nil {
		w.tx.Made(user.ID)
		return w.tx.saveMemberships(user.ID, nil, storedMemberships(user))
	}
	if err := w.tx.saveMemberships(user.ID, storedMemberships(before), storedMemberships(user)); err != nil {
		return err
	}
	w.tx.Changed(user.ID)
	// Verifiers are told the present version, for as long as a cookie may live.
	var until time.Time
	err := w.tx.query(
		"SELECT coalesce(max(expires_at), 0) FROM postern_sessions WHERE user_id = $1 AND app = ''",
		[]any{user.ID},
		func(rows *sql.Rows) error { return rows.Scan(millis{Time: &until}) },
	)
	if err != nil || until.IsZero() {
		return err
	}
	return w.tx.revoke(Revocation{UserID: user.ID, Version: user.Version, ExpiresAt: until})
}

// RecordLogin keeps the time of a user's last login. That is no change to the user.
func (w UserWriter) RecordLogin(userID string, at time.Time) error {
	w.tx.Needs(OfUser(userID))
	return w.tx.exec("UPDATE postern_users SET last_login_at = $1 WHERE id = $2", at, userID)
}

// Delete removes a user and all that is theirs. End their sessions first.
func (w UserWriter) Delete(id string) error {
	w.tx.Needs(Whole)
	w.tx.Changed(id)
	return w.tx.exec("DELETE FROM postern_users WHERE id = $1", id)
}

// Rehash stores another hash of the password that a user has. Nothing that rests on
// the user changes, so their version stays and no cache or verifier is told.
func (w UserWriter) Rehash(user *User, hash string) error {
	w.tx.Needs(OfUser(user.ID))
	user.PasswordHash = hash
	return w.tx.exec("UPDATE postern_users SET password_hash = $1 WHERE id = $2", hash, user.ID)
}

// IDsOfNames returns the ids of the users who have any of some folded names.
func (r UserReader) IDsOfNames(names []string) ([]string, error) {
	return r.reader.among("SELECT id FROM postern_users WHERE name_key IN (ROWS)", names)
}

// ByIDs returns those of the users that exist, by name.
func (r UserReader) ByIDs(ids []string) ([]*User, error) {
	var found []*User
	err := inBatches(ids, nil, oneField, func(rows string, args []any) error {
		some, err := r.reader.users("WHERE id IN ("+rows+")", args...)
		found = append(found, some...)
		return err
	})
	slices.SortFunc(found, func(a, b *User) int { return strings.Compare(policy.Fold(a.Name), policy.Fold(b.Name)) })
	return found, err
}

// DeactivatedAmong returns those of some users whom SCIM has blocked.
func (r UserReader) DeactivatedAmong(userIDs []string) ([]string, error) {
	return r.reader.among("SELECT id FROM postern_users WHERE scim_block <> '' AND id IN (ROWS)", userIDs)
}
