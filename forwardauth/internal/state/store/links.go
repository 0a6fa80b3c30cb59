package store

import (
	"time"
)

// LinkPurpose says what a one-time link does. The values are stored.
type LinkPurpose string

// The purposes of links. Package link has the rules for each.
const (
	InvitationLink LinkPurpose = "invitation"
	PasswordLink   LinkPurpose = "password" // made by an admin
	ResetLink      LinkPurpose = "reset"    // asked for by mail
	EmailLink      LinkPurpose = "email"
	SetupLink      LinkPurpose = "setup"
)

// Link is a one-time link, with what it depends on.
type Link struct {
	SecretHash string
	Purpose    LinkPurpose
	UserID     string // empty for the setup link
	Email      string // the address that it was mailed to, if it depends on one
	IssuerID   string // the admin who made it, if it depends on one
	ExpiresAt  time.Time
}

var oneTimeLinks = table[Link]{
	name:    "postern_links",
	columns: "secret_hash, purpose, user_id, email, issuer_id, expires_at",
	key:     1,
	fields: func(link *Link) []any {
		return []any{&link.SecretHash, (*string)(&link.Purpose), &link.UserID, &link.Email, &link.IssuerID, millis{Time: &link.ExpiresAt}}
	},
}

// LinkReader reads one-time links.
type LinkReader struct {
	reader *Reader
}

// Links returns the reader of one-time links.
func (r *Reader) Links() LinkReader {
	return LinkReader{reader: r}
}

// ByHash finds a link that has not expired, by the hash of its secret.
func (r LinkReader) ByHash(secretHash string) (*Link, error) {
	return oneTimeLinks.one(r.reader, "WHERE secret_hash = $1 AND expires_at > $2", secretHash, r.reader.now())
}

// LastExpiry returns when a user's last open link for a purpose expires, or the zero time if none is open.
func (r LinkReader) LastExpiry(userID string, purpose LinkPurpose) (time.Time, error) {
	const clauses = "WHERE user_id = $1 AND purpose = $2 AND expires_at > $3 ORDER BY expires_at DESC LIMIT 1"
	open, err := oneTimeLinks.all(r.reader, clauses, userID, string(purpose), r.reader.now())
	if err != nil {
		return time.Time{}, err
	}
	if len(open) == 0 {
		return time.Time{}, nil
	}
	return open[0].ExpiresAt, nil
}

// requireLinkScope requires the scope that covers a user's links. The setup link has no user.
func (tx *Tx) requireLinkScope(userID string) {
	if userID == "" {
		tx.RequireScope(GlobalScope)
		return
	}
	tx.RequireScope(UserScope(userID))
}

// LinkWriter reads and changes one-time links.
type LinkWriter struct {
	LinkReader
	tx *Tx
}

// Links returns the writer of one-time links.
func (tx *Tx) Links() LinkWriter {
	return LinkWriter{LinkReader: tx.Reader.Links(), tx: tx}
}

// Save writes a link.
func (w LinkWriter) Save(link *Link) error {
	w.tx.requireLinkScope(link.UserID)
	return oneTimeLinks.put(w.tx, link)
}

// DeleteOfUser removes all the links to a user's account.
func (w LinkWriter) DeleteOfUser(userID string) error {
	w.tx.requireLinkScope(userID)
	return w.tx.exec("DELETE FROM postern_links WHERE user_id = $1", userID)
}

// DeleteOfUserFor removes a user's links for one purpose.
func (w LinkWriter) DeleteOfUserFor(userID string, purpose LinkPurpose) error {
	w.tx.requireLinkScope(userID)
	return w.tx.exec("DELETE FROM postern_links WHERE user_id = $1 AND purpose = $2", userID, string(purpose))
}

// DeleteAllFor removes everyone's links for some purposes.
func (w LinkWriter) DeleteAllFor(purposes ...LinkPurpose) error {
	w.tx.RequireScope(GlobalScope)
	for _, purpose := range purposes {
		if err := w.tx.exec("DELETE FROM postern_links WHERE purpose = $1", string(purpose)); err != nil {
			return err
		}
	}
	return nil
}

// DeleteIssuedBy removes the links that an admin made. They belong to other users, so it needs [GlobalScope].
func (w LinkWriter) DeleteIssuedBy(userID string) error {
	w.tx.RequireScope(GlobalScope)
	return w.tx.exec("DELETE FROM postern_links WHERE issuer_id = $1", userID)
}

// ShortenIssuedBy makes the links that an admin created expire no later than end.
func (w LinkWriter) ShortenIssuedBy(userID string, end time.Time) error {
	w.tx.RequireScope(GlobalScope)
	return w.tx.exec("UPDATE postern_links SET expires_at = $1 WHERE issuer_id = $2 AND expires_at > $1", end, userID)
}
