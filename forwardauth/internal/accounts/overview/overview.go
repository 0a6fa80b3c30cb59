// Package overview keeps count of logins, denials and knocks, and tells admins of the knocks.
// Requests only add to counters in memory; a job writes those to the store.
package overview

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Days is how many the chart shows.
const Days = 14

const (
	day           = 24 * time.Hour
	knockLifetime = 7 * day
)

// The kinds of tally that are kept by day.
const (
	accepted = "logins"
	refused  = "logins-refused"
	denied   = "denials"
)

// Book is safe for concurrent use.
type Book struct {
	env     *core.Env
	store   *store.Store
	notices *notify.Notices

	flushing sync.Mutex
	written  map[string]int64 // of this process's counters
	untold   bool             // knocks wait for the throttle
}

// New returns a Book.
func New(env *core.Env, db *store.Store, notices *notify.Notices) *Book {
	return &Book{env: env, store: db, notices: notices}
}

func (b *Book) counters() map[string]int64 {
	logins := metrics.SumBy(b.env.Metrics.Logins, "result")
	return map[string]int64{
		accepted: int64(logins["ok"]), refused: int64(logins["refused"] + logins["throttled"]),
		denied: int64(metrics.SumBy(b.env.Metrics.Decisions, "outcome")["forbidden"]),
	}
}

// Flush adds what was counted since the last time to the store. With nothing new, it does not touch it.
func (b *Book) Flush(ctx context.Context) error {
	b.flushing.Lock()
	defer b.flushing.Unlock()
	now := b.env.Now().UTC()
	counted := b.counters()
	var news []store.Tally
	for kind, count := range counted {
		if count > b.written[kind] {
			news = append(
				news,
				store.Tally{Kind: kind, Name: now.Format(time.DateOnly), Times: count - b.written[kind], ExpiresAt: now.Add(Days * day)},
			)
		}
	}
	for _, k := range b.env.Knocks.Take() {
		news = append(news, store.Tally{Kind: k.Kind, Name: k.Name, Who: k.Who, Times: k.Times, Untold: true, ExpiresAt: now.Add(knockLifetime)})
	}
	if len(news) == 0 && !b.untold {
		return nil
	}
	err := b.store.UpdateIn(ctx, store.OfTopic("tallies"), func(tx *store.Tx) error {
		all, err := add(tx, news)
		if err == nil {
			b.untold, err = b.tell(tx, all)
		}
		return err
	})
	if err == nil {
		b.written = counted
	}
	return err
}

// add returns all tallies. A knock that was told is not told again while it is remembered.
func add(tx *store.Tx, news []store.Tally) ([]*store.Tally, error) {
	all, err := tx.Tallies().All()
	kept := map[string]int{}
	for _, tally := range all {
		kept[tally.Kind]++
	}
	for _, more := range news {
		if i := slices.IndexFunc(all, func(t *store.Tally) bool { return t.Kind == more.Kind && t.Name == more.Name }); i >= 0 {
			more.Times = more.Times + all[i].Times
			more.Untold = all[i].Untold
			all[i] = &more
		} else if kept[more.Kind]++; kept[more.Kind] <= rejections.Limit {
			all = append(all, &more)
		} else {
			continue
		}
		err = cmp.Or(err, tx.Tallies().Save(&more))
	}
	return all, err
}

// Day is what happened on one day, by UTC.
type Day struct {
	Date                      time.Time
	Accepted, Refused, Denied int64
}

// Read returns the last [Days], oldest first, and the knocks that nobody has mended.
func (b *Book) Read(ctx context.Context) ([]Day, []Knock, error) {
	_ = b.Flush(ctx) // a store that takes no writes can still be looked at, and the job reports it
	r := b.store.Browse(ctx)
	all, err := r.Tallies().All()
	if err != nil {
		return nil, nil, err
	}
	times := map[[2]string]int64{}
	for _, tally := range all {
		times[[2]string{tally.Kind, tally.Name}] = tally.Times
	}
	days := make([]Day, Days)
	for i := range days {
		date := b.env.Now().UTC().AddDate(0, 0, i+1-Days)
		name := date.Format(time.DateOnly)
		days[i] = Day{
			Date:     date,
			Accepted: times[[2]string{accepted, name}],
			Refused:  times[[2]string{refused, name}],
			Denied:   times[[2]string{denied, name}],
		}
	}
	knocks, err := b.unmended(r, all)
	return days, knocks, err
}
