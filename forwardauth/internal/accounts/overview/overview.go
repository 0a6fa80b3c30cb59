// Package overview provides the numbers on the admin overview page: daily counts of sign-ins and denials, and the
// rejected requests that an admin could fix. It also notifies admins of those rejections.
//
// Requests only increment counters in memory. A background job calls [Service.Flush] to add them to the store, and the
// page calls [Service.Read].
package overview

import (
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

// Days is the number of days in the chart.
const Days = 14

const (
	day               = 24 * time.Hour
	rejectionLifetime = 7 * day
)

// The kinds of tally that are kept by day.
const (
	accepted = "logins"
	refused  = "logins-refused"
	denied   = "denials"
)

// Service keeps the statistics. It is safe for concurrent use.
type Service struct {
	env     *core.Env
	store   *store.Store
	notices *notify.Notices

	flushing        sync.Mutex
	written         map[string]int64 // the values of this process's counters at the last flush
	noticePostponed bool             // a notice about rejections is waiting for the rate limit
}

// New returns the service.
func New(env *core.Env, db *store.Store, notices *notify.Notices) *Service {
	return &Service{env: env, store: db, notices: notices}
}

func (s *Service) counters() map[string]int64 {
	logins := metrics.SumBy(s.env.Metrics.Logins, "result")
	return map[string]int64{
		accepted: int64(logins["ok"]),
		refused:  int64(logins["refused"] + logins["throttled"]),
		denied:   int64(metrics.SumBy(s.env.Metrics.Decisions, "outcome")["forbidden"]),
	}
}

// Flush adds to the store what was counted since the last flush. If there is nothing new, it does not touch the store.
func (s *Service) Flush(ctx context.Context) error {
	s.flushing.Lock()
	defer s.flushing.Unlock()
	counted := s.counters()
	increments := s.takeIncrements(counted)
	if len(increments) == 0 && !s.noticePostponed {
		return nil
	}
	err := s.store.UpdateIn(ctx, store.TopicScope("tallies"), func(tx *store.Tx) error {
		all, err := add(tx, increments)
		if err != nil {
			return err
		}
		s.noticePostponed, err = s.notifyAdmins(tx, all)
		return err
	})
	if err != nil {
		return err
	}
	s.written = counted
	return nil
}

// takeIncrements returns what the counters have gained since the last flush, and the new rejections.
func (s *Service) takeIncrements(counted map[string]int64) []store.Statistic {
	now := s.env.Now().UTC()
	var increments []store.Statistic
	for kind, count := range counted {
		if count > s.written[kind] {
			increments = append(increments, store.Statistic{
				Kind:      kind,
				Name:      now.Format(time.DateOnly),
				Times:     count - s.written[kind],
				ExpiresAt: now.Add(Days * day),
			})
		}
	}
	for _, rejection := range s.env.Rejections.Take() {
		increments = append(increments, store.Statistic{
			Kind:       rejection.Kind,
			Name:       rejection.Name,
			Who:        rejection.Who,
			Times:      rejection.Times,
			Unreported: true,
			ExpiresAt:  now.Add(rejectionLifetime),
		})
	}
	return increments
}

// add adds increments to the stored tallies and returns all tallies. A rejection that has been reported stays marked
// as reported until its tally expires.
func add(tx *store.Tx, increments []store.Statistic) ([]*store.Statistic, error) {
	all, err := tx.Statistics().All()
	if err != nil {
		return nil, err
	}
	countByKind := map[string]int{}
	for _, tally := range all {
		countByKind[tally.Kind]++
	}
	for _, tally := range increments {
		i := slices.IndexFunc(all, func(stored *store.Statistic) bool { return stored.Kind == tally.Kind && stored.Name == tally.Name })
		switch {
		case i >= 0:
			tally.Times += all[i].Times
			tally.Unreported = all[i].Unreported
			all[i] = &tally
		case countByKind[tally.Kind] < rejections.Limit:
			countByKind[tally.Kind]++
			all = append(all, &tally)
		default:
			continue
		}
		if err := tx.Statistics().Save(&tally); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// Day holds the counts of one UTC day.
type Day struct {
	Date     time.Time
	Accepted int64
	Refused  int64
	Denied   int64
}

// Read returns the last [Days] days, oldest first, and the rejections that have not been fixed.
func (s *Service) Read(ctx context.Context) ([]Day, []Rejection, error) {
	// The page should still work when the store is read-only. The background job logs a failed flush.
	_ = s.Flush(ctx)
	r := s.store.ReadForSearch(ctx)
	all, err := r.Statistics().All()
	if err != nil {
		return nil, nil, err
	}
	times := map[[2]string]int64{}
	for _, tally := range all {
		times[[2]string{tally.Kind, tally.Name}] = tally.Times
	}
	days := make([]Day, Days)
	for i := range days {
		date := s.env.Now().UTC().AddDate(0, 0, i+1-Days)
		name := date.Format(time.DateOnly)
		days[i] = Day{
			Date:     date,
			Accepted: times[[2]string{accepted, name}],
			Refused:  times[[2]string{refused, name}],
			Denied:   times[[2]string{denied, name}],
		}
	}
	found, err := s.unresolved(r, all)
	return days, found, err
}
