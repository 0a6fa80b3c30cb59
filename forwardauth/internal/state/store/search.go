package store

import (
	"fmt"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// ScanLimit is how many records one search looks through. No index finds text
// anywhere in a name, so this is what keeps a search quick in a store of any size.
const ScanLimit = 20_000

// smallTeam is how many members are sooner sorted than picked from all users in order.
const smallTeam = 2000

// Found is one page of a search.
type Found[T any] struct {
	Records []T
	// StoppedAt is set if the search reached ScanLimit before it had filled the page.
	// It is the key of the last record looked at: go on after it.
	StoppedAt string
}

// Fill searches on, past every stop, until the page is full or the records end.
func Fill[T any](page Page, search func(Page) (Found[T], error)) (all Found[T], err error) {
	for {
		some, err := search(page)
		all.Records = append(all.Records, some.Records...)
		if err != nil || some.StoppedAt == "" {
			return all, err
		}
		page = Page{After: some.StoppedAt, Limit: page.Limit - len(some.Records)}
	}
}

func found[T any](records []T, limit int, edge string) Found[T] {
	if len(records) == limit {
		edge = ""
	}
	return Found[T]{Records: records, StoppedAt: edge}
}

// edge returns the key of the last record within ScanLimit, or "" if none lies beyond.
func (r *Reader) edge(table, key, order string, f *filter) (string, error) {
	keys, err := column[string](r, fmt.Sprintf("SELECT %s FROM %s %s OFFSET %d", key, table, f.clauses(order, 2), ScanLimit-1), f.args...)
	if len(keys) < 2 {
		return "", err
	}
	return keys[0], err
}

// UserQuery selects users. Its page is keyed by name.
type UserQuery struct {
	Page
	Search     string // anywhere in the name, the email or the display name
	Kind, Name string // a membership to have
}

func (q UserQuery) addSearch(f *filter) { f.andContains(q.Search, "name_key", "email", "display_name") }

// addMembership asks user by user. As a join, PostgreSQL may read the whole team.
func (q UserQuery) addMembership(f *filter) {
	if q.Kind != "" {
		f.args = append(f.args, q.Kind)
		f.and(
			"(SELECT 1 FROM postern_memberships m WHERE m.user_id = postern_users.id AND m.kind = "+placeholders(
				len(f.args),
				1,
			)+" AND m.name = ? LIMIT 1) = 1",
			q.Name,
		)
	}
}

// List lists users by name, however many it has to look through.
func (r UserReader) List(q UserQuery) ([]*User, error) {
	all, err := Fill(q.Page, func(page Page) (Found[*User], error) {
		q.Page = page
		return r.Search(q)
	})
	return all.Records, err
}

// Search lists users by name. It never stops early in a team of up to ScanLimit.
func (r UserReader) Search(q UserQuery) (page Found[*User], err error) {
	if q.Kind == "" {
		return r.reader.walkUsers(q)
	}
	members, err := r.reader.Memberships().Count(q.Kind, q.Name)
	if err == nil && members > ScanLimit && q.Kind == policy.Role { // most may hold it within teams only
		members, err = value[int](
			r.reader,
			"SELECT count(*) FROM (SELECT 1 FROM postern_memberships WHERE kind = $1 AND name = $2 LIMIT $3) some_of",
			q.Kind,
			q.Name,
			ScanLimit+1,
		)
	}
	if err != nil {
		return page, err
	}
	if members > ScanLimit || members > smallTeam && q.Search == "" {
		if page, err = r.reader.walkUsers(q); err != nil || page.StoppedAt == "" || members > ScanLimit {
			return page, err
		}
	}
	f := filter{args: []any{q.Kind}}
	f.and("id IN (SELECT user_id FROM postern_memberships WHERE kind = $1 AND name = ?)", q.Name)
	const unindexed = "name_key || ''" // or the planner may walk all users after all
	f.andText(unindexed+" > ?", policy.Fold(q.After))
	q.addSearch(&f)
	records, err := r.reader.usersAmong(&f, unindexed, q.Limit)
	return Found[*User]{Records: records}, err
}

func (r *Reader) walkUsers(q UserQuery) (page Found[*User], err error) {
	var f filter
	var edge string
	f.andText("name_key > ?", policy.Fold(q.After))
	if q.Search != "" || q.Kind != "" {
		if edge, err = r.edge("postern_users", "name_key", "name_key", &f); err != nil {
			return page, err
		}
	}
	f.andText("name_key <= ?", edge)
	q.addSearch(&f)
	q.addMembership(&f)
	records, err := r.usersAmong(&f, "name_key", q.Limit)
	return found(records, q.Limit, edge), err
}

// usersAmong picks by id first, for which an index has all the columns.
func (r *Reader) usersAmong(f *filter, order string, limit int) ([]*User, error) {
	return r.users("WHERE id IN (SELECT id FROM postern_users "+f.clauses(order, limit)+") ORDER BY name_key || ''", f.args...)
}

// SearchAhead finds, at once, some of the matches that lie after q.After: those whose
// name, email or display name begins with the text. A later page has them too.
func (r UserReader) SearchAhead(q UserQuery) ([]*User, error) {
	if q.Search == "" {
		return nil, nil
	}
	var f filter
	beginning := func(key, text string) string {
		return fmt.Sprintf(
			"SELECT id FROM (SELECT id FROM postern_users WHERE %s >= %s ORDER BY %[1]s LIMIT %[3]d) beginning",
			key,
			text,
			q.Limit,
		)
	}
	f.and(
		"id IN ("+beginning("name_key", "?")+" UNION "+beginning("email_key", "?")+" UNION "+beginning("lower(display_name)", "lower(?)")+")",
		policy.Fold(q.Search),
	)
	f.and("name_key || '' > ?", policy.Fold(q.After))
	q.addSearch(&f)
	q.addMembership(&f)
	return r.reader.users(f.clauses("name_key || ''", q.Limit), f.args...)
}

// Search lists the teams of one kind by name. Without a search it never stops early.
func (r TeamReader) Search(kind, search string, page Page) (some Found[*Team], err error) {
	var f filter
	var edge string
	f.and("kind = ?", kind)
	f.andText("name > ?", page.After)
	if search != "" {
		if edge, err = r.reader.edge("postern_teams", "name", "name", &f); err != nil {
			return some, err
		}
	}
	f.andText("name <= ?", edge)
	f.andContains(search, "name")
	records, err := teams.all(r.reader, f.clauses("name", page.Limit), f.args...)
	return found(records, page.Limit, edge), err
}
