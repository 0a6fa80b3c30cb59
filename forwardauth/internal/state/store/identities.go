package store

import "time"

// Identity ties a user to their subject at a provider.
type Identity struct {
	Provider  string
	Subject   string
	UserID    string
	Issuer    string    // who gave the subject; empty in a row of format 1
	Tokens    string    // sealed; empty if the provider cannot be asked again
	CheckAt   time.Time // when to ask next
	CheckedAt time.Time // when the provider was last asked
	VouchedAt time.Time // when it last said yes
	DoubtAt   time.Time // since when it has failed to, moved on by its outages

	// Withdrawn means that the provider has refused the person since their last login there.
	Withdrawn bool

	// Email, Domain and Handle are what the provider last said of the person.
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
			millis{Time: &i.CheckAt}, millis{Time: &i.CheckedAt}, millis{Time: &i.VouchedAt}, millis{Time: &i.DoubtAt},
			&i.Email, &i.Domain, &i.Handle, &i.Withdrawn,
		}
	},
}

// BySubject finds the link for a provider's subject.
func (r IdentityReader) BySubject(provider, subject string) (*Identity, error) {
	return identities.one(r.reader, "WHERE provider = $1 AND subject = $2", provider, subject)
}

// OfUser lists a user's links.
func (r IdentityReader) OfUser(userID string) ([]*Identity, error) {
	return identities.all(r.reader, "WHERE user_id = $1 ORDER BY provider", userID)
}

// DueForCheck lists links that are due for a check and whose users have a
// session, an API token or a passkey to lose; with idleToo, the others as well.
func (r IdentityReader) DueForCheck(provider string, now time.Time, idleToo bool, limit int) ([]*Identity, error) {
	return identities.all(r.reader, `WHERE provider = $1 AND check_at <= $2 AND (tokens <> '' OR doubt_at > 0) AND ($4 OR
		EXISTS (SELECT 1 FROM postern_sessions s WHERE s.user_id = postern_identities.user_id AND s.expires_at > $2) OR
		EXISTS (SELECT 1 FROM postern_factors f WHERE f.user_id = postern_identities.user_id AND f.kind = 'passkey') OR
		EXISTS (SELECT 1 FROM postern_api_tokens t WHERE t.user_id = postern_identities.user_id))
		ORDER BY check_at LIMIT $3`, provider, now, limit, idleToo)
}

// ConfirmedSince reports whether a provider has vouched for anyone after a time.
func (r IdentityReader) ConfirmedSince(provider string, since time.Time) (bool, error) {
	return value[bool](r.reader, "SELECT EXISTS (SELECT 1 FROM postern_identities WHERE provider = $1 AND vouched_at > $2)", provider, since)
}

// Save writes a link.
func (w IdentityWriter) Save(identity *Identity) error {
	w.tx.Needs(OfUser(identity.UserID))
	return identities.put(w.tx, identity)
}
