package api

import (
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	defaultLimit = 100
	maxLimit     = 1000
)

// searchable names the query parameters of a list that can be searched.
var searchable = []string{"q", "after", "limit", "partial"}

// list is one page. Next, if set, is the "after" of the following one.
type list[T any] struct {
	Items []T    `json:"items"`
	Next  string `json:"next,omitempty"`
	// Partial says that the page is short because the search stopped at its limit.
	Partial bool `json:"partial,omitempty"`
}

func (c *call) query(name string) string { return c.URL.Query().Get(name) }

// listOf is searchOf for a list that never stops early.
func listOf[Record, View any](
	c *call,
	fetch func(store.Page) ([]Record, error),
	view func(Record) (v View, key string, err error),
) (list[View], error) {
	return searchOf(c, func(page store.Page) (store.SearchResult[Record], error) {
		records, err := fetch(page)
		return store.SearchResult[Record]{Records: records}, err
	}, view)
}

// pageLimit returns the page size that the request asks for.
func (c *call) pageLimit() (int, error) {
	text := c.query("limit")
	if text == "" {
		return defaultLimit, nil
	}
	limit, err := strconv.Atoi(text)
	isValid := err == nil && limit >= 1 && limit <= maxLimit
	if !isValid {
		return 0, refusal.Invalid(`"limit" must be a number from 1 to %d.`, maxLimit)
	}
	return limit, nil
}

// searchOf returns the page that the request asks for. It fetches one record more than the page holds, to learn
// whether another page follows. The function view converts a record, and gives the key after which that next page starts.
func searchOf[Record, View any](
	c *call,
	fetch func(store.Page) (store.SearchResult[Record], error),
	view func(Record) (v View, key string, err error),
) (list[View], error) {
	page := list[View]{Items: []View{}}
	limit, err := c.pageLimit()
	if err != nil {
		return page, err
	}
	var found store.SearchResult[Record]
	// Many clients read only the first page, so the search goes on until that is full, unless the client accepts a partial one.
	wanted := store.Page{After: c.query("after"), Limit: limit + 1}
	if c.query("partial") == "1" {
		found, err = fetch(wanted)
	} else {
		found, err = store.FillPage(wanted, fetch)
	}
	if err != nil {
		return page, err
	}
	records := found.Records
	page.Next = found.StoppedAt
	page.Partial = found.StoppedAt != ""
	for _, record := range records[:min(len(records), limit)] {
		item, key, err := view(record)
		if err != nil {
			return page, err
		}
		page.Items = append(page.Items, item)
		if len(records) > limit {
			page.Next = key
		}
	}
	return page, nil
}

// listNamed pages and searches things that are in memory, sorted by name.
func listNamed[Record, View any](c *call, records []Record, name func(Record) string, view func(Record) View) (list[View], error) {
	search := policy.Fold(c.query("q"))
	fetch := func(page store.Page) ([]Record, error) {
		return slices.DeleteFunc(slices.Clone(records), func(record Record) bool {
			return name(record) <= page.After || !strings.Contains(policy.Fold(name(record)), search)
		}), nil
	}
	return listOf(c, fetch, func(record Record) (View, string, error) { return view(record), name(record), nil })
}
