package directory

import (
	"context"
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// EventsAfter reads the audit log forwards.
func (d *Directory) EventsAfter(ctx context.Context, from store.Mark, limit int) ([]*store.Event, error) {
	events, err := d.store.EventsAfter(ctx, from, limit)
	if errors.Is(err, store.ErrDiverged) {
		err = refusal.New(
			http.StatusGone,
			"A restore or a failover has undone the event at this position, and ids repeat from there. Start again without \"after\".",
		)
	}
	return events, err
}
