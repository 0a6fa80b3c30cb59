package store

import (
	"context"
	"database/sql"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// longUpdateTimeout is far more than the largest import takes.
const longUpdateTimeout = 5 * time.Minute

// loadValues is how many values one statement of a large load has. SQLite finds each
// placeholder by going through those before it, so longer ones are slower.
const loadValues = 256

// UpdateAtLength is [Store.Update] for a change of very many records. It may take
// minutes, and is undone if ctx ends first.
func (s *Store) UpdateAtLength(ctx context.Context, change func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, longUpdateTimeout)
	defer cancel()
	return s.noted(s.update(ctx, change))
}

// ByNames finds those of many users that exist, by their folded names.
func (r UserReader) ByNames(names []string) (map[string]*User, error) {
	byName := map[string]*User{}
	for batch := range slices.Chunk(names, loadValues) {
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

// EmailHolders is [UserReader.ByEmail] for many. It maps each folded address that is taken to a user's name.
func (r UserReader) EmailHolders(emails []string) (map[string]string, error) {
	holders := map[string]string{}
	for batch := range slices.Chunk(emails, loadValues) {
		list := placeholders(1, len(batch))
		query := "SELECT email_key, name FROM postern_users WHERE email_key IN (" + list + ") UNION ALL SELECT name_key, name FROM postern_users WHERE name_key IN (" + list + ")"
		err := r.reader.query(query, folded(batch), func(rows *sql.Rows) error {
			var email, name string
			err := rows.Scan(&email, &name)
			holders[email] = name
			return err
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

// CountHashes counts the users who are not disabled, and whose password's hash has a prefix.
func (r UserReader) CountHashes(prefix string) (int, error) {
	return value[int](
		r.reader,
		"SELECT count(*) FROM postern_users WHERE NOT disabled AND scim_block = '' AND substr(password_hash, 1, length($1)) = $1",
		prefix,
	)
}

// AddAll is [UserWriter.Save] for many new users, each with its audit event. Done counts those written.
func (w UserWriter) AddAll(added []*User, event func(*User) Event, done *atomic.Int64) error {
	w.tx.Needs(Whole)
	for batch := range slices.Chunk(added, 2*bulkRows) {
		if err := w.tx.addUsers(batch); err != nil {
			return err
		}
		for some := range slices.Chunk(batch, loadValues/len(events.fields(new(Event)))) {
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
		w.tx.Made(added[0].ID) // one seal is enough, and a thousand ids would have everyone forgotten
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
	err := tx.load("INSERT INTO postern_users ("+users.columns+") VALUES ROWS", userRows)
	if err == nil && tx.pipeline != nil {
		// A foreign key's check keeps its plan, and one made for a few users would read them all for each row.
		err = tx.exec("DISCARD PLANS")
	}
	if err == nil {
		err = tx.load("INSERT INTO postern_teams ("+teams.columns+") VALUES ROWS ON CONFLICT DO NOTHING", teamRows)
	}
	if err != nil {
		return err
	}
	return tx.load(insertMemberships+"VALUES ROWS", memberRows)
}

// load is execFor in short statements.
func (tx *Tx) load(statement string, rows [][]any) error {
	if len(rows) == 0 {
		return nil
	}
	for batch := range slices.Chunk(rows, loadValues/len(rows[0])) {
		if err := execFor(tx, statement, nil, batch, func(row []any) []any { return row }); err != nil {
			return err
		}
	}
	return nil
}
