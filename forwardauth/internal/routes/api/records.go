package api

import (
	"cmp"
	"strconv"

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
		{route: "GET /api/audit", summary: "List audit events, newest first", query: append([]string{"action"}, searchable...), handler: get(a.listEvents)},
		{
			route: "GET " + verifier.FeedPath, summary: "Signed keys and revocations, for verifiers that follow", access: public,
			query: []string{"key", "nonce", "epoch", "after", "mark"}, handler: get(a.revocations),
		},
	}
}

func (a *API) listEvents(c *call) (list[*store.Event], error) {
	return listOf(c, func(page store.Page) ([]*store.Event, error) {
		before, err := strconv.ParseInt(cmp.Or(page.After, "0"), 10, 64)
		if err != nil {
			return nil, refusal.Invalid(`"after" must be the "next" of an earlier page.`)
		}
		return a.directory.Events(c.Context(), store.EventQuery{Search: c.query("q"), Action: c.query("action"), Before: before, Limit: page.Limit})
	}, func(event *store.Event) (*store.Event, string, error) {
		return event, strconv.FormatInt(event.Seq, 10), nil
	})
}

func (a *API) revocations(c *call) (revocationList, error) {
	signed, err := a.feed.Answer(c.Request)
	return revocationList{signed}, err
}
