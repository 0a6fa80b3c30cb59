package store

import (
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
	// Ended are memberships that have expired but have not been deleted yet. No rule sees them.
	Ended []Membership
	Profile
}

// Profile holds the claims about a person that a provider supplies, and that Postern passes on to apps.
type Profile struct {
	GivenName  string
	FamilyName string
	Picture    string // an https URL, which Postern never fetches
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
			&u.SignIn.Password, &u.SignIn.Passkey, &u.SignIn.Provider, &u.SignIn.AwaitsProviderLink, &u.PasswordHash,
			&u.Disabled, (*string)(&u.SCIMBlock), (*string)(&u.ProviderBlock),
			&u.Version, millis{Time: &u.CreatedAt}, millis{Time: &u.LastLoginAt}, &u.GivenName, &u.FamilyName, &u.Picture,
		}
	},
}

// userIsActive is [User.Active] in SQL.
const userIsActive = "NOT disabled AND scim_block = '' AND provider_block = ''"

// UserReader reads accounts.
type UserReader struct {
	reader *Reader
}

// Users returns the reader of accounts.
func (r *Reader) Users() UserReader {
	return UserReader{reader: r}
}

// ByID finds a user by id.
func (r UserReader) ByID(id string) (*User, error) {
	return r.reader.user("WHERE id = $1", id)
}

// ByName finds a user by name, ignoring ASCII case.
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
func (r UserReader) ByNameOrEmail(nameOrEmail string) (*User, error) {
	user, err := r.ByName(nameOrEmail)
	if errors.Is(err, ErrNotFound) && strings.Contains(nameOrEmail, "@") {
		return r.byUniqueEmail(nameOrEmail)
	}
	return user, err
}

func (r UserReader) byUniqueEmail(email string) (*User, error) {
	matches, err := r.ByEmail(email)
	if err != nil {
		return nil, err
	}
	if len(matches) != 1 {
		return nil, ErrNotFound
	}
	return matches[0], nil
}

func (r *Reader) users(clauses string, args ...any) ([]*User, error) {
	found, err := users.all(r, clauses, args...)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, nil
	}
	return found, r.loadMemberships(found...)
}

// Exist reports whether there is any user.
func (r UserReader) Exist() (bool, error) {
	return value[bool](r.reader, "SELECT EXISTS (SELECT 1 FROM postern_users)")
}

// IDsOfNames returns the ids of the users who have any of some folded names.
func (r UserReader) IDsOfNames(names []string) ([]string, error) {
	return r.reader.selectAmong("SELECT id FROM postern_users WHERE name_key IN (ROWS)", names)
}

// ByIDs returns the users with these ids, sorted by name. It omits ids that do not exist.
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

// DeactivatedAmong returns the ids in userIDs of the users whom SCIM has blocked.
func (r UserReader) DeactivatedAmong(userIDs []string) ([]string, error) {
	return r.reader.selectAmong("SELECT id FROM postern_users WHERE scim_block <> '' AND id IN (ROWS)", userIDs)
}

// WithoutProviders returns a page of the ids of people who sign in through a provider, but who have neither a valid link
// to one of these providers nor a pending SCIM account there. If passwordsCount is set, it omits those with a password.
func (r UserReader) WithoutProviders(providers []string, passwordsCount bool, page Page) ([]string, error) {
	var f filter
	f.and("by_provider AND NOT service AND NOT (by_password AND ?)", passwordsCount)
	for _, provider := range providers {
		f.and(`NOT EXISTS (SELECT 1 FROM postern_identities i
			WHERE i.user_id = postern_users.id AND i.provider = ? AND NOT i.withdrawn)`, provider)
		f.and(`NOT EXISTS (SELECT 1 FROM postern_scim_users s
			WHERE s.user_id = postern_users.id AND s.provider = ? AND s.awaits_login AND NOT s.deleted)`, provider)
	}
	f.andText("id > ?", page.After)
	return column[string](r.reader, "SELECT id FROM postern_users "+f.clauses("id", page.Limit), f.args...)
}

// IsExpected reports whether an account waits for the owner of its email: an admin prepared it, or its invitation is open.
func (r UserReader) IsExpected(user *User) (bool, error) {
	if user.SignIn.Established() {
		return false, nil
	}
	if user.SignIn.AwaitsProviderLink {
		return true, nil
	}
	expiry, err := r.reader.Links().LastExpiry(user.ID, InvitationLink)
	return !expiry.IsZero(), err
}

// CountHashes counts the users whose password hash has a prefix. It omits those whom an admin or SCIM has blocked.
func (r UserReader) CountHashes(prefix string) (int, error) {
	return value[int](
		r.reader,
		"SELECT count(*) FROM postern_users WHERE NOT disabled AND scim_block = '' AND substr(password_hash, 1, length($1)) = $1",
		prefix,
	)
}

// UserWriter reads and changes accounts.
type UserWriter struct {
	UserReader
	tx *Tx
}

// Users returns the writer of accounts.
func (tx *Tx) Users() UserWriter {
	return UserWriter{UserReader: tx.Reader.Users(), tx: tx}
}

// Save writes a user and increments their version. The argument before is the
// record as it was read in this update, or nil for a new user.
func (w UserWriter) Save(before, user *User) error {
	w.tx.RequireScope(UserScope(user.ID))
	if err := w.invalidateOtherHolders(before, user); err != nil {
		return err
	}
	user.Version++
	if err := users.put(w.tx, user); err != nil {
		return err
	}
	if before == nil {
		w.tx.MarkCreated(user.ID)
		return w.tx.saveMemberships(user.ID, nil, storedMemberships(user))
	}
	if err := w.tx.saveMemberships(user.ID, storedMemberships(before), storedMemberships(user)); err != nil {
		return err
	}
	w.tx.MarkChanged(user.ID)

	// Verifiers need to know the new version for as long as one of the user's cookies can be valid.
	const lastExpiry = "SELECT coalesce(max(expires_at), 0) FROM postern_sessions WHERE user_id = $1 AND app = ''"
	var until time.Time
	err := w.tx.query(lastExpiry, []any{user.ID}, func(rows *sql.Rows) error {
		return rows.Scan(millis{Time: &until})
	})
	if err != nil {
		return err
	}
	if until.IsZero() {
		return nil
	}
	return w.tx.revoke(Revocation{UserID: user.ID, Version: user.Version, ExpiresAt: until})
}

// invalidateOtherHolders outdates what is cached of those who already have an address that user takes,
// as email or as name. A client certificate stands for an address only while it has one holder.
func (w UserWriter) invalidateOtherHolders(before, user *User) error {
	var taken []string
	if user.Email != "" && (before == nil || before.Email != user.Email) {
		taken = append(taken, user.Email)
	}
	if strings.Contains(user.Name, "@") && (before == nil || before.Name != user.Name) {
		taken = append(taken, user.Name)
	}
	for _, address := range taken {
		holders, err := w.ByEmail(address)
		if err != nil {
			return err
		}
		for _, holder := range holders {
			w.tx.MarkChanged(holder.ID)
		}
	}
	return nil
}

// RecordLogin stores the time of a user's last sign-in. It does not change the user's version or invalidate any cache.
func (w UserWriter) RecordLogin(userID string, at time.Time) error {
	w.tx.RequireScope(UserScope(userID))
	return w.tx.exec("UPDATE postern_users SET last_login_at = $1 WHERE id = $2", at, userID)
}

// Delete removes a user and all that is theirs. End their sessions first.
func (w UserWriter) Delete(id string) error {
	w.tx.RequireScope(GlobalScope)
	w.tx.MarkChanged(id)
	return w.tx.exec("DELETE FROM postern_users WHERE id = $1", id)
}

// Rehash stores a new hash of a user's existing password. That affects no session or access decision,
// so it does not change the user's version or invalidate any cache.
func (w UserWriter) Rehash(user *User, hash string) error {
	w.tx.RequireScope(UserScope(user.ID))
	user.PasswordHash = hash
	return w.tx.exec("UPDATE postern_users SET password_hash = $1 WHERE id = $2", hash, user.ID)
}

// BlockForRemovedProvider blocks users until their next login at a provider, and deletes their
// API tokens, links and tickets. End their sessions first.
func (w UserWriter) BlockForRemovedProvider(userIDs []string) error {
	const block = "UPDATE postern_users SET provider_block = $1 WHERE provider_block = '' AND id IN (ROWS)"
	if err := execFor(w.tx, block, []any{string(ProviderRemoved)}, userIDs, oneField); err != nil {
		return err
	}
	for _, statement := range []string{
		"DELETE FROM postern_api_tokens WHERE user_id IN (ROWS)",
		"DELETE FROM postern_tickets WHERE user_id IN (ROWS)",
		"DELETE FROM postern_links WHERE user_id IN (ROWS)",
		"DELETE FROM postern_links WHERE issuer_id IN (ROWS)",
	} {
		if err := execFor(w.tx, statement, nil, userIDs, oneField); err != nil {
			return err
		}
	}
	return w.tx.invalidateUsers(userIDs)
}

// UnblockThoseWithPassword undoes [UserWriter.BlockForRemovedProvider] for those who have a password. What it deleted stays deleted.
func (w UserWriter) UnblockThoseWithPassword() error {
	w.tx.MarkChanged(Everything)
	const unblock = "UPDATE postern_users SET provider_block = '', version = version + 1 WHERE by_password AND provider_block = $1"
	return w.tx.exec(unblock, string(ProviderRemoved))
}
