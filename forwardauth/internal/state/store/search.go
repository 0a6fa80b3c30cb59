package store

import (
	"fmt"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// ScanLimit is the most records that one search scans. No index can find text in the
// middle of a name, so this limit is what keeps a search fast in a store of any size.
const ScanLimit = 20_000

// smallTeam is the size up to which sorting a team's members is faster than scanning all users in order.
const smallTeam = 2000

// SearchResult is one page of a search.
type SearchResult[T any] struct {
	Records []T
	// StoppedAt is set if the search reached ScanLimit before it had filled the page.
	// It is the key of the last record scanned, after which the next search should continue.
	StoppedAt string
}

// FillPage repeats a search that stops at [ScanLimit] until the page is full or there are no more records.
func FillPage[T any](page Page, search func(Page) (SearchResult[T], error)) (SearchResult[T], error) {
	var all SearchResult[T]
	for {
		result, err := search(page)
		all.Records = append(all.Records, result.Records...)
		if err != nil {
			return all, err
		}
		if result.StoppedAt == "" {
			return all, nil
		}
		page = Page{After: result.StoppedAt, Limit: page.Limit - len(result.Records)}
	}
}

func searchResult[T any](records []T, limit int, boundary string) SearchResult[T] {
	if len(records) == limit {
		return SearchResult[T]{Records: records}
	}
	return SearchResult[T]{Records: records, StoppedAt: boundary}
}

// scanBoundary returns the key of the last record within [ScanLimit], or "" if no record lies beyond the limit.
func (r *Reader) scanBoundary(table, key, order string, f *filter) (string, error) {
	query := fmt.Sprintf("SELECT %s FROM %s %s OFFSET %d", key, table, f.clauses(order, 2), ScanLimit-1)
	keys, err := column[string](r, query, f.args...)
	if err != nil {
		return "", err
	}
	if len(keys) < 2 {
		return "", nil
	}
	return keys[0], nil
}

// UserQuery selects users. Its page is keyed by name.
type UserQuery struct {
	Page
	Search string // text anywhere in the name, the email address or the display name
	// Kind and Name, if set, are a membership that the users must have.
	Kind string
	Name string
}

func (q UserQuery) addSearch(f *filter) {
	f.andContains(q.Search, "name_key", "email", "display_name")
}

// addMembership tests the membership with a subquery for each user. With a join, PostgreSQL might read the whole team.
func (q UserQuery) addMembership(f *filter) {
	if q.Kind == "" {
		return
	}
	kind := f.bind(q.Kind)
	f.and("(SELECT 1 FROM postern_memberships m WHERE m.user_id = postern_users.id AND m.kind = "+kind+" AND m.name = ? LIMIT 1) = 1", q.Name)
}

// List is like [UserReader.Search], but is not subject to [ScanLimit].
func (r UserReader) List(q UserQuery) ([]*User, error) {
	all, err := FillPage(q.Page, func(page Page) (SearchResult[*User], error) {
		q.Page = page
		return r.Search(q)
	})
	return all.Records, err
}

// Search lists users, sorted by name. It may stop at [ScanLimit], but never within a team that has no more members than that.
func (r UserReader) Search(q UserQuery) (SearchResult[*User], error) {
	if q.Kind == "" {
		return r.reader.scanUsers(q)
	}
	members, err := r.reader.estimateMembers(q.Kind, q.Name)
	if err != nil {
		return SearchResult[*User]{}, err
	}
	if members > ScanLimit {
		return r.reader.scanUsers(q)
	}
	if members > smallTeam && q.Search == "" {
		result, err := r.reader.scanUsers(q)
		if err != nil {
			return result, err
		}
		if result.StoppedAt == "" {
			return result, nil
		}
	}
	return r.reader.searchMembers(q)
}

// estimateMembers counts the users with a membership, precisely enough to choose how to search them.
func (r *Reader) estimateMembers(kind, name string) (int, error) {
	members, err := r.Memberships().Count(kind, name)
	if err != nil {
		return 0, err
	}
	if members <= ScanLimit || kind != policy.Role {
		return members, nil
	}
	// A role's count includes the users who have it only within a team, and they may be the majority.
	const query = "SELECT count(*) FROM (SELECT 1 FROM postern_memberships WHERE kind = $1 AND name = $2 LIMIT $3) some_of"
	return value[int](r, query, kind, name, ScanLimit+1)
}

// searchMembers searches by reading and sorting all users with the query's membership.
func (r *Reader) searchMembers(q UserQuery) (SearchResult[*User], error) {
	// The expression hides the index on names, with which the planner might scan all users.
	const unindexed = "name_key || ''"
	f := filter{args: []any{q.Kind}}
	f.and("id IN (SELECT user_id FROM postern_memberships WHERE kind = $1 AND name = ?)", q.Name)
	f.andText(unindexed+" > ?", policy.Fold(q.After))
	q.addSearch(&f)
	records, err := r.filteredUsers(&f, unindexed, q.Limit)
	return SearchResult[*User]{Records: records}, err
}

// scanUsers searches by scanning users in order of name, up to [ScanLimit].
func (r *Reader) scanUsers(q UserQuery) (SearchResult[*User], error) {
	var f filter
	f.andText("name_key > ?", policy.Fold(q.After))
	var boundary string
	if q.Search != "" || q.Kind != "" {
		var err error
		boundary, err = r.scanBoundary("postern_users", "name_key", "name_key", &f)
		if err != nil {
			return SearchResult[*User]{}, err
		}
	}
	f.andText("name_key <= ?", boundary)
	q.addSearch(&f)
	q.addMembership(&f)
	records, err := r.filteredUsers(&f, "name_key", q.Limit)
	return searchResult(records, q.Limit, boundary), err
}

// filteredUsers reads the users that match a filter. It selects their ids first, because a covering index answers that.
func (r *Reader) filteredUsers(f *filter, order string, limit int) ([]*User, error) {
	return r.users("WHERE id IN (SELECT id FROM postern_users "+f.clauses(order, limit)+") ORDER BY name_key || ''", f.args...)
}

// SearchPrefix uses indexes to find some of the matches after q.After: those whose name, email address or display name
// begins with the text. Later pages of [UserReader.Search] include them too.
func (r UserReader) SearchPrefix(q UserQuery) ([]*User, error) {
	if q.Search == "" {
		return nil, nil
	}
	firstFrom := func(key, text string) string {
		const query = "SELECT id FROM (SELECT id FROM postern_users WHERE %s >= %s ORDER BY %[1]s LIMIT %[3]d) beginning"
		return fmt.Sprintf(query, key, text, q.Limit)
	}
	byName := firstFrom("name_key", "?")
	byEmail := firstFrom("email_key", "?")
	byDisplayName := firstFrom("lower(display_name)", "lower(?)")
	var f filter
	f.and("id IN ("+byName+" UNION "+byEmail+" UNION "+byDisplayName+")", policy.Fold(q.Search))
	f.and("name_key || '' > ?", policy.Fold(q.After))
	q.addSearch(&f)
	q.addMembership(&f)
	return r.reader.users(f.clauses("name_key || ''", q.Limit), f.args...)
}

// Search lists the teams of one kind, sorted by name. [ScanLimit] applies only if search is not empty.
func (r TeamReader) Search(kind, search string, page Page) (SearchResult[*Team], error) {
	var f filter
	f.and("kind = ?", kind)
	f.andText("name > ?", page.After)
	var boundary string
	if search != "" {
		var err error
		boundary, err = r.reader.scanBoundary("postern_teams", "name", "name", &f)
		if err != nil {
			return SearchResult[*Team]{}, err
		}
	}
	f.andText("name <= ?", boundary)
	f.andContains(search, "name")
	records, err := teams.all(r.reader, f.clauses("name", page.Limit), f.args...)
	return searchResult(records, page.Limit, boundary), err
}
