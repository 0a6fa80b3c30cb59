package store

// Rehash stores another hash of the password that a user has. Nothing that rests on
// the user changes, so their version stays and no cache or verifier is told.
func (tx *Tx) Rehash(user *User, hash string) error {
	tx.Needs(OfUser(user.ID))
	user.PasswordHash = hash
	return tx.exec("UPDATE postern_users SET password_hash = $1 WHERE id = $2", hash, user.ID)
}
