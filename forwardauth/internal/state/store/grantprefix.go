package store

// DeleteIssuedUnder is [Tx.DeleteIssuedTo] for every name that begins with a
// prefix, which JSON must spell as it is.
func (tx *Tx) DeleteIssuedUnder(prefix string) error {
	const begins = "substr(app, 1, length($1)) = $1"
	if err := tx.changedHolders("postern_grants", begins, prefix); err != nil {
		return err
	}
	if err := tx.exec("DELETE FROM postern_tickets WHERE replace(body, $1, '') <> body", `"app":"`+prefix); err != nil {
		return err
	}
	return tx.exec("DELETE FROM postern_grants WHERE "+begins, prefix)
}
