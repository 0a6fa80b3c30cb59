package store

import "time"

// Identity ties a user to their subject at a provider.
type Identity struct {
	Provider string
	Subject  string
	UserID   string
	Tokens   string    // sealed; empty if the provider cannot be asked again
	CheckAt  time.Time // when to ask next
	DoubtAt  time.Time // since when the provider has withheld its answer
}

var identities = table[Identity]{"identities", "provider, subject, user_id, tokens, check_at, doubt_at", 2, func(i *Identity) []any {
	return []any{&i.Provider, &i.Subject, &i.UserID, &i.Tokens, millis{&i.CheckAt}, millis{&i.DoubtAt}}
}}

// Identity finds the link for a provider's subject.
func (r *Reader) Identity(provider, subject string) (*Identity, error) {
	return identities.one(r, "WHERE provider = $1 AND subject = $2", provider, subject)
}

// Identities lists a user's links.
func (r *Reader) Identities(userID string) ([]*Identity, error) {
	return identities.all(r, "WHERE user_id = $1 ORDER BY provider", userID)
}

// DueIdentities lists links that are due for a check and whose users have a
// session, an API token or a passkey to lose.
func (r *Reader) DueIdentities(provider string, now time.Time, limit int) ([]*Identity, error) {
	return identities.all(r, `WHERE provider = $1 AND check_at <= $2 AND tokens <> '' AND (
		EXISTS (SELECT 1 FROM sessions s WHERE s.user_id = identities.user_id AND s.expires_at > $2) OR
		EXISTS (SELECT 1 FROM factors f WHERE f.user_id = identities.user_id AND f.kind = 'passkey') OR
		EXISTS (SELECT 1 FROM api_tokens t WHERE t.user_id = identities.user_id))
		ORDER BY check_at LIMIT $3`, provider, now, limit)
}

// SaveIdentity writes a link.
func (tx *Tx) SaveIdentity(identity *Identity) error { return identities.put(tx, identity) }
