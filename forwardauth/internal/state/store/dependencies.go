package store

// The queries here find what depends on a provider or on passwords, so that it can end when the config file drops either.

// Dependency is what a session rests on, beside its account. The zero Dependency is a passkey that stands alone.
type Dependency struct {
	Password bool   `json:"password,omitempty"`
	Provider string `json:"provider,omitempty"`
}

// Providers lists the providers that any account is linked to, or that have sent anything over SCIM.
func (r IdentityReader) Providers() ([]string, error) {
	return column[string](r.reader, `SELECT DISTINCT provider FROM postern_identities
		UNION SELECT DISTINCT provider FROM postern_scim_users UNION SELECT DISTINCT provider FROM postern_scim_groups`)
}

// DependingOn lists, by id, the sessions that rest on a password or on one provider.
func (r SessionReader) DependingOn(dependency Dependency, page Page) ([]*Session, error) {
	var f filter
	if dependency.Password {
		f.and("depends_on_password = ?", true)
	} else {
		f.and("depends_on_provider = ?", dependency.Provider)
	}
	f.andText("id > ?", page.After)
	return sessions.all(r.reader, f.clauses("id", page.Limit), f.args...)
}

// OfUsers lists all the sessions of some users.
func (r SessionReader) OfUsers(userIDs []string) ([]*Session, error) {
	var all []*Session
	err := inBatches(userIDs, nil, oneField, func(rows string, args []any) error {
		some, err := sessions.all(r.reader, "WHERE user_id IN ("+rows+")", args...)
		all = append(all, some...)
		return err
	})
	return all, err
}

// DropTokens forgets the tokens with which a provider is asked about its people.
func (w IdentityWriter) DropTokens(provider string) error {
	w.tx.Needs(Whole)
	return w.tx.exec("UPDATE postern_identities SET tokens = '', doubt_at = 0 WHERE provider = $1", provider)
}

// LeftWithout lists, by id, the people who rest on a provider, and for whom none of these providers vouches.
// If passwords count, it leaves out those who have one.
func (r UserReader) LeftWithout(providers []string, passwordsCount bool, page Page) ([]string, error) {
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
	return w.tx.outdateUsers(userIDs)
}

// UnblockThoseWithPassword undoes [UserWriter.BlockForRemovedProvider] for those who have a password. What it deleted stays deleted.
func (w UserWriter) UnblockThoseWithPassword() error {
	w.tx.Changed(Everything)
	const unblock = "UPDATE postern_users SET provider_block = '', version = version + 1 WHERE by_password AND provider_block = $1"
	return w.tx.exec(unblock, string(ProviderRemoved))
}

// DeleteAll removes every ticket of this kind.
func (kind Ticket[T]) DeleteAll(tx *Tx) error {
	tx.Needs(Whole)
	return tx.exec("DELETE FROM postern_tickets WHERE kind = $1", string(kind))
}
