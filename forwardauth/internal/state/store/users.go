package store

import (
	"cmp"
	"database/sql"
	"errors"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// User is a person or a service account.
type User struct {
	ID           string
	Name         string
	Email        string // verified, or empty
	Domain       string // what domain: rules see
	OwnEmail     bool   // they chose Email themselves, so it reaches them and entitles them to nothing
	DisplayName  string
	PasswordHash string
	Disabled     bool
	Service      bool
	Lapsed       bool // their provider no longer vouches for them
	SwitchedOff  bool // by their provider, over SCIM; no login undoes it
	Version      int64
	CreatedAt    time.Time
	LastLoginAt  time.Time
	Memberships  []Membership
	// Ended are memberships whose end has come, and which are yet to be removed. They count for nothing.
	Ended []Membership
	Particulars
}

// Particulars are what a provider tells of a person beyond their name, for apps.
type Particulars struct {
	GivenName, FamilyName string
	Picture               string // an https URL, which Postern never fetches
}

// Active reports whether the user's credentials count.
func (u *User) Active() bool { return !u.Disabled && !u.Lapsed && !u.SwitchedOff }

var users = table[User]{
	"postern_users", "id, name, name_key, email, email_key, domain, display_name, password_hash, disabled, service, lapsed, version, created_at, " +
		"given_name, family_name, picture, switched_off, own_email, last_login_at", 1,
	func(u *User) []any {
		nameKey, emailKey := policy.Fold(u.Name), policy.Fold(u.Email)
		return []any{
			&u.ID, &u.Name, &nameKey, &u.Email, &emailKey, &u.Domain, &u.DisplayName, &u.PasswordHash,
			shutOut{u}, &u.Service, &u.Lapsed, &u.Version, millis{&u.CreatedAt}, &u.GivenName, &u.FamilyName, &u.Picture, switchedOff{u},
			&u.OwnEmail, millis{&u.LastLoginAt},
		}
	},
}

// User finds a user by id.
func (r *Reader) User(id string) (*User, error) { return r.user("WHERE id = $1", id) }

// UserNamed finds a user by name, without ASCII case.
func (r *Reader) UserNamed(name string) (*User, error) {
	return r.user("WHERE name_key = $1", policy.Fold(name))
}

func (r *Reader) user(clauses, key string) (*User, error) {
	user, err := users.one(r, clauses, key)
	if err != nil {
		return nil, err
	}
	return user, r.loadMemberships(user)
}

// UserName returns a user's name, or "" if they are gone.
func (r *Reader) UserName(id string) (string, error) {
	return value[string](r, "SELECT name FROM postern_users WHERE id = $1", id)
}

// UsersWithEmail finds up to two users whose name or email is the address.
func (r *Reader) UsersWithEmail(email string) ([]*User, error) {
	return r.users("WHERE email_key = $1 OR name_key = $1 LIMIT 2", policy.Fold(email))
}

// OnlyChose reports whether nothing but their own word ties a user to an address that found them.
func (u *User) OnlyChose(address string) bool {
	return u.OwnEmail && policy.Fold(u.Name) != policy.Fold(address)
}

// UserKnownAs finds the user with a name, or else the only one with that email.
func (r *Reader) UserKnownAs(typed string) (*User, error) {
	user, err := r.UserNamed(typed)
	if !errors.Is(err, ErrNotFound) || !strings.Contains(typed, "@") {
		return user, err
	}
	same, err := r.UsersWithEmail(typed)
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

// HasUsers reports whether there is any user.
func (r *Reader) HasUsers() (bool, error) {
	return value[bool](r, "SELECT EXISTS (SELECT 1 FROM postern_users)")
}

// RoleHeldByOthers reports whether an enabled person other than one user holds a role everywhere, with no end.
func (r *Reader) RoleHeldByOthers(role, userID string) (bool, error) {
	return value[bool](r, `SELECT EXISTS (SELECT 1 FROM postern_memberships m JOIN postern_users u ON u.id = m.user_id
		WHERE m.kind = 'role' AND m.name = $1 AND m.source NOT LIKE 'until:%' AND u.id <> $2 AND NOT u.disabled AND NOT u.service AND NOT u.lapsed)`, role, userID)
}

// SaveUser writes a user. Before is the record as it was read in this update,
// or nil for a new user.
func (tx *Tx) SaveUser(before, user *User) error {
	tx.Needs(OfUser(user.ID))
	user.Version++
	if err := users.put(tx, user); err != nil {
		return err
	}
	if before == nil {
		tx.Made(user.ID)
		return tx.saveMemberships(user.ID, nil, user.Memberships)
	}
	if err := tx.saveMemberships(user.ID, before.Memberships, user.Memberships); err != nil {
		return err
	}
	tx.Changed(user.ID)
	// Verifiers are told the present version, for as long as a cookie may live.
	var until time.Time
	err := tx.query("SELECT coalesce(max(expires_at), 0) FROM postern_sessions WHERE user_id = $1 AND app = ''", []any{user.ID}, func(rows *sql.Rows) error { return rows.Scan(millis{&until}) })
	if err != nil || until.IsZero() {
		return err
	}
	return tx.revoke(Revocation{UserID: user.ID, Version: user.Version, ExpiresAt: until})
}

// NoteLogin keeps the time of a user's last login. That is no change to the user.
func (tx *Tx) NoteLogin(userID string, at time.Time) error {
	tx.Needs(OfUser(userID))
	return tx.exec("UPDATE postern_users SET last_login_at = $1 WHERE id = $2", at, userID)
}

// DeleteUser removes a user and all that is theirs. End their sessions first.
func (tx *Tx) DeleteUser(id string) error {
	tx.Needs(Whole)
	tx.Changed(id)
	return tx.exec("DELETE FROM postern_users WHERE id = $1", id)
}
