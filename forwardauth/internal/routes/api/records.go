package api

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/verifier"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type revocationList struct {
	// List is a JWT.
	List string `json:"list"`
}

func (a *API) recordEndpoints() []endpoint {
	return []endpoint{
		{
			route:   "GET /api/audit",
			summary: "List audit events, newest first",
			query:   append([]string{"action"}, searchable...),
			handler: get(a.listEvents),
		},
		{
			route:   "GET /api/audit/feed",
			summary: "Read audit events forwards from a position",
			query:   []string{"after", "limit"},
			handler: get(a.followEvents),
		},
		{
			route: "GET " + verifier.FeedPath, summary: "Signed keys and revocations, for verifiers that follow", access: public,
			query: []string{"key", "nonce", "epoch", "after", "mark"}, handler: get(a.revocations),
		},
	}
}

func (a *API) listEvents(c *call) (list[*store.Event], error) {
	fetch := func(page store.Page) (store.SearchResult[*store.Event], error) {
		before, err := strconv.ParseInt(cmp.Or(page.After, "0"), 10, 64)
		if err != nil {
			return store.SearchResult[*store.Event]{}, refusal.Invalid(`"after" must be the "next" of an earlier page.`)
		}
		query := store.EventQuery{Search: c.query("q"), Action: c.query("action"), Before: before, Limit: page.Limit}
		return a.directory.Audit.Search(c.Context(), query)
	}
	return searchOf(c, fetch, func(event *store.Event) (*store.Event, string, error) {
		return event, strconv.FormatInt(event.Seq, 10), nil
	})
}

// followEvents always gives a "next", since more events will come.
func (a *API) followEvents(c *call) (list[*store.Event], error) {
	position := cmp.Or(c.query("after"), "0")
	page, err := listOf(c, func(page store.Page) ([]*store.Event, error) {
		id, checksum, _ := strings.Cut(position, ".")
		seq, err := strconv.ParseInt(id, 10, 64)
		isValid := err == nil && seq >= 0
		if !isValid {
			return nil, refusal.Invalid(`"after" must be the "next" of an earlier page, or an event's id.`)
		}
		return a.directory.Audit.After(c.Context(), store.Position{Seq: seq, Checksum: checksum}, page.Limit)
	}, func(event *store.Event) (*store.Event, string, error) {
		position = strconv.FormatInt(event.Seq, 10) + "." + event.Position().Checksum
		return event, "", nil
	})
	page.Next = position
	return page, err
}

func (a *API) revocations(c *call) (revocationList, error) {
	signed, err := a.feed.Answer(c.Request)
	return revocationList{List: signed}, err
}
