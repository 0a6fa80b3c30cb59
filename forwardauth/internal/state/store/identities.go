package store

import (
	"time"
)

// Identity links a user to their subject at a provider.
type Identity struct {
	Provider string
	Subject  string
	UserID   string
	Issuer   string // who issued the subject; empty in a row from format 1
	Tokens   string // sealed; empty if the provider cannot re-check the person

	// CheckAt is when the next re-check is due, and CheckedAt is when the last one was attempted.
	CheckAt   time.Time
	CheckedAt time.Time
	// ConfirmedAt is when the provider last confirmed the person.
	ConfirmedAt time.Time
	// FailingSince is when re-checks began to fail. It is moved forward while the provider has an outage.
	FailingSince time.Time

	// Withdrawn means that the provider has refused the person since their last sign-in there.
	Withdrawn bool

	// Email, Domain and Handle are the values that the provider last reported.
	Email  string
	Domain string
	Handle string
}

var identities = table[Identity]{
	name:    "postern_identities",
	columns: "provider, subject, user_id, issuer, tokens, check_at, checked_at, vouched_at, doubt_at, email, domain, handle, withdrawn",
	key:     2,
	fields: func(i *Identity) []any {
		return []any{
			&i.Provider, &i.Subject, &i.UserID, &i.Issuer, &i.Tokens,
			millis{Time: &i.CheckAt}, millis{Time: &i.CheckedAt}, millis{Time: &i.ConfirmedAt}, millis{Time: &i.FailingSince},
			&i.Email, &i.Domain, &i.Handle, &i.Withdrawn,
		}
	},
}

// IdentityReader reads links between accounts and providers.
type IdentityReader struct {
	reader *Reader
}

// Identities returns the reader of links between accounts and providers.
func (r *Reader) Identities() IdentityReader {
	return IdentityReader{reader: r}
}

// BySubject finds the identity with a provider's subject.
func (r IdentityReader) BySubject(provider, subject string) (*Identity, error) {
	return identities.one(r.reader, "WHERE provider = $1 AND subject = $2", provider, subject)
}

// OfUser lists a user's identities, sorted by provider.
func (r IdentityReader) OfUser(userID string) ([]*Identity, error) {
	return identities.all(r.reader, "WHERE user_id = $1 ORDER BY provider", userID)
}

// DueForCheck lists the identities that are due for a re-check. Unless includeIdle is set,
// it lists only those whose users have a session, an API token or a passkey.
func (r IdentityReader) DueForCheck(provider string, now time.Time, includeIdle bool, limit int) ([]*Identity, error) {
	return identities.all(r.reader, `WHERE provider = $1 AND check_at <= $2 AND (tokens <> '' OR doubt_at > 0) AND ($4 OR
		EXISTS (SELECT 1 FROM postern_sessions s WHERE s.user_id = postern_identities.user_id AND s.expires_at > $2) OR
		EXISTS (SELECT 1 FROM postern_factors f WHERE f.user_id = postern_identities.user_id AND f.kind = 'passkey') OR
		EXISTS (SELECT 1 FROM postern_api_tokens t WHERE t.user_id = postern_identities.user_id))
		ORDER BY check_at LIMIT $3`, provider, now, limit, includeIdle)
}

// ConfirmedSince reports whether a provider has confirmed anyone after a given time.
func (r IdentityReader) ConfirmedSince(provider string, since time.Time) (bool, error) {
	return value[bool](r.reader, "SELECT EXISTS (SELECT 1 FROM postern_identities WHERE provider = $1 AND vouched_at > $2)", provider, since)
}

// Providers lists the providers that any account is linked to, or that have sent anything over SCIM.
func (r IdentityReader) Providers() ([]string, error) {
	return column[string](r.reader, `SELECT DISTINCT provider FROM postern_identities
		UNION SELECT DISTINCT provider FROM postern_scim_users UNION SELECT DISTINCT provider FROM postern_scim_groups`)
}

// IdentityWriter reads and changes links between accounts and providers.
type IdentityWriter struct {
	IdentityReader
	tx *Tx
}

// Identities returns the writer of links between accounts and providers.
func (tx *Tx) Identities() IdentityWriter {
	return IdentityWriter{IdentityReader: tx.Reader.Identities(), tx: tx}
}

// Save writes an identity.
func (w IdentityWriter) Save(identity *Identity) error {
	w.tx.RequireScope(UserScope(identity.UserID))
	return identities.put(w.tx, identity)
}

// DropTokens deletes the tokens with which a provider's users are re-checked.
func (w IdentityWriter) DropTokens(provider string) error {
	w.tx.RequireScope(GlobalScope)
	return w.tx.exec("UPDATE postern_identities SET tokens = '', doubt_at = 0 WHERE provider = $1", provider)
}
