package store

import "time"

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
		return []any{&link.SecretHash, (*string)(&link.Purpose), &link.UserID, &link.Email, &link.IssuerID, millis{&link.ExpiresAt}}
	},
}

// OpenLink finds a link that has not expired, by the hash of its secret.
func (r *Reader) OpenLink(secretHash string) (*Link, error) {
	return oneTimeLinks.one(r, "WHERE secret_hash = $1 AND expires_at > $2", secretHash, r.now())
}

// OpenLinkExpiry returns when a user's last open link for a purpose expires, or the zero time if none is open.
func (r *Reader) OpenLinkExpiry(userID string, purpose LinkPurpose) (time.Time, error) {
	const clauses = "WHERE user_id = $1 AND purpose = $2 AND expires_at > $3 ORDER BY expires_at DESC LIMIT 1"
	open, err := oneTimeLinks.all(r, clauses, userID, string(purpose), r.now())
	if err != nil {
		return time.Time{}, err
	}
	if len(open) == 0 {
		return time.Time{}, nil
	}
	return open[0].ExpiresAt, nil
}

// IsExpected reports whether an account waits for the owner of its email: an admin prepared it, or its invitation is open.
func (r *Reader) IsExpected(user *User) (bool, error) {
	if user.SignIn.Established() {
		return false, nil
	}
	if user.SignIn.Claim {
		return true, nil
	}
	expiry, err := r.OpenLinkExpiry(user.ID, InvitationLink)
	return !expiry.IsZero(), err
}

// needsLinksOf takes the scope that covers a user's links. The setup link has no user.
func (tx *Tx) needsLinksOf(userID string) {
	if userID == "" {
		tx.Needs(Whole)
		return
	}
	tx.Needs(OfUser(userID))
}

// SaveLink writes a link.
func (tx *Tx) SaveLink(link *Link) error {
	tx.needsLinksOf(link.UserID)
	return oneTimeLinks.put(tx, link)
}

// DeleteLinksOf removes all the links to a user's account.
func (tx *Tx) DeleteLinksOf(userID string) error {
	tx.needsLinksOf(userID)
	return tx.exec("DELETE FROM postern_links WHERE user_id = $1", userID)
}

// DeleteUserLinksFor removes a user's links for one purpose.
func (tx *Tx) DeleteUserLinksFor(userID string, purpose LinkPurpose) error {
	tx.needsLinksOf(userID)
	return tx.exec("DELETE FROM postern_links WHERE user_id = $1 AND purpose = $2", userID, string(purpose))
}

// DeleteLinksFor removes everyone's links for some purposes.
func (tx *Tx) DeleteLinksFor(purposes ...LinkPurpose) error {
	tx.Needs(Whole)
	for _, purpose := range purposes {
		if err := tx.exec("DELETE FROM postern_links WHERE purpose = $1", string(purpose)); err != nil {
			return err
		}
	}
	return nil
}

// DeleteLinksIssuedBy removes the links that an admin made. They belong to other users, so it needs [Whole].
func (tx *Tx) DeleteLinksIssuedBy(userID string) error {
	tx.Needs(Whole)
	return tx.exec("DELETE FROM postern_links WHERE issuer_id = $1", userID)
}

// ShortenLinksIssuedBy has the links that an admin made expire no later than end.
func (tx *Tx) ShortenLinksIssuedBy(userID string, end time.Time) error {
	tx.Needs(Whole)
	return tx.exec("UPDATE postern_links SET expires_at = $1 WHERE issuer_id = $2 AND expires_at > $1", end, userID)
}
