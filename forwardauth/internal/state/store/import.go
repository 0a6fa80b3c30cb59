package store

import (
	"database/sql"
	"slices"
	"sync/atomic"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// bulkInsertValues is the most values in one statement of an import. SQLite looks up each
// placeholder by a linear search, so longer statements are slower.
const bulkInsertValues = 256

// ByNames finds many users by name. The result is keyed by folded name, and omits names that do not exist.
func (r UserReader) ByNames(names []string) (map[string]*User, error) {
	byName := map[string]*User{}
	for batch := range slices.Chunk(names, bulkInsertValues) {
		found, err := r.reader.users("WHERE name_key IN ("+placeholders(1, len(batch))+")", folded(batch)...)
		if err != nil {
			return nil, err
		}
		for _, user := range found {
			byName[policy.Fold(user.Name)] = user
		}
	}
	return byName, nil
}

// EmailHolders is like [UserReader.ByEmail] for many addresses. It maps each folded address that is taken to its user's name.
func (r UserReader) EmailHolders(emails []string) (map[string]string, error) {
	holders := map[string]string{}
	for batch := range slices.Chunk(emails, bulkInsertValues) {
		list := placeholders(1, len(batch))
		query := "SELECT email_key, name FROM postern_users WHERE email_key IN (" + list + ") " +
			"UNION ALL SELECT name_key, name FROM postern_users WHERE name_key IN (" + list + ")"
		err := r.reader.query(query, folded(batch), func(rows *sql.Rows) error {
			var email, name string
			if err := rows.Scan(&email, &name); err != nil {
				return err
			}
			holders[email] = name
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return holders, nil
}

func folded(texts []string) []any {
	args := make([]any, len(texts))
	for i, text := range texts {
		args[i] = policy.Fold(text)
	}
	return args
}

// AddAll is like [UserWriter.Save] for many new users, and writes an audit event for each.
// It reports its progress by adding the number of users written to done.
func (w UserWriter) AddAll(added []*User, event func(*User) Event, done *atomic.Int64) error {
	w.tx.RequireScope(GlobalScope)
	for batch := range slices.Chunk(added, 2*bulkRows) {
		if err := w.tx.addUsers(batch); err != nil {
			return err
		}
		for some := range slices.Chunk(batch, bulkInsertValues/len(events.fields(new(Event)))) {
			records := make([]Event, len(some))
			for i, user := range some {
				records[i] = event(user)
			}
			if err := events.addAll(w.tx, "audit", records); err != nil {
				return err
			}
		}
		done.Add(int64(len(batch)))
	}
	if len(added) > 0 {
		w.tx.MarkCreated(added[0].ID) // One entry is enough to detect a failover, and very many would invalidate every cache.
	}
	return nil
}

func (tx *Tx) addUsers(added []*User) error {
	var userRows, memberRows, teamRows [][]any
	joined := map[Team]bool{}
	for _, user := range added {
		user.Version++
		userRows = append(userRows, users.fields(user))
		for _, m := range user.Memberships {
			memberRows = append(memberRows, m.row(user.ID))
			if m.IsTeam() {
				joined[Team{Kind: m.Kind, Name: m.Name, Provider: m.Provider}] = true
			}
		}
	}
	for team := range joined {
		teamRows = append(teamRows, teams.fields(&team))
	}
	if err := tx.bulkInsert("INSERT INTO postern_users ("+users.columns+") VALUES ROWS", userRows); err != nil {
		return err
	}
	if tx.pipeline != nil {
		// PostgreSQL caches the plan of a foreign key check. A plan made for a few users would scan all users for each row.
		if err := tx.exec("DISCARD PLANS"); err != nil {
			return err
		}
	}
	if err := tx.bulkInsert("INSERT INTO postern_teams ("+teams.columns+") VALUES ROWS ON CONFLICT DO NOTHING", teamRows); err != nil {
		return err
	}
	return tx.bulkInsert(insertMemberships+"VALUES ROWS", memberRows)
}

// bulkInsert is like [execFor], but limits each statement to [bulkInsertValues] values.
func (tx *Tx) bulkInsert(statement string, rows [][]any) error {
	if len(rows) == 0 {
		return nil
	}
	for batch := range slices.Chunk(rows, bulkInsertValues/len(rows[0])) {
		if err := execFor(tx, statement, nil, batch, func(row []any) []any { return row }); err != nil {
			return err
		}
	}
	return nil
}
