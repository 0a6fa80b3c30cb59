package admin

import (
	"context"
	"encoding/csv"
	"net/http"
	"strconv"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

const exportBatch = 5000

var auditPage = page.New(templates, "audit")

func readEventQuery(v *web.Visit) (store.EventQuery, error) {
	from, err := readDate(v, "from")
	if err != nil {
		return store.EventQuery{}, err
	}
	to, err := readDate(v, "to")
	if err != nil {
		return store.EventQuery{}, err
	}
	if !to.IsZero() {
		to = to.AddDate(0, 0, 1) // the range includes all of its last day
	}
	before, _ := strconv.ParseInt(v.Field("after"), 10, 64) // without a number, the list starts at the newest event
	return store.EventQuery{Search: v.Field("q"), Action: v.Field("action"), Before: before, From: from, To: to}, nil
}

// readDate returns the zero time for a blank field.
func readDate(v *web.Visit, field string) (time.Time, error) {
	text := v.Field(field)
	if text == "" {
		return time.Time{}, nil
	}
	date, err := time.Parse(time.DateOnly, text)
	if err != nil {
		return time.Time{}, refusal.Invalid("%.40q is not a date such as 2026-01-31.", text)
	}
	return date, nil
}

func (p Pages) findEvents(v *web.Visit) (store.SearchResult[*store.Event], error) {
	query, err := readEventQuery(v)
	if err != nil {
		return store.SearchResult[*store.Event]{}, err
	}
	query.Limit = pageSize + 1
	return p.directory.Audit.Search(v.Context(), query)
}

func (p Pages) showAudit(v *web.Visit) error {
	found, err := p.findEvents(v)
	events, next := paginateFound(v, found, func(event *store.Event) string { return strconv.FormatInt(event.Seq, 10) })
	described := make([]describedEvent, len(events))
	for i, event := range events {
		described[i] = describeEvent(event)
	}
	content := data{"Events": described, "Next": next, "Retention": p.env.Settings.AuditRetention}
	return show(v, outcome{err: err}, view{template: auditPage, section: "audit", title: "Audit log", content: content})
}

func (p Pages) exportAudit(v *web.Visit) error {
	query, err := readEventQuery(v)
	if err != nil {
		return err
	}
	query.Limit = exportBatch
	found, err := p.directory.Audit.Search(v.Context(), query)
	if err != nil {
		return err
	}
	v.W.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.W.Header().Set("Content-Disposition", `attachment; filename="postern-audit.csv"`)
	file := csv.NewWriter(v.W)
	err = p.writeEvents(v.Context(), file, query, found)
	file.Flush()
	if err != nil {
		p.env.Log.Warn("an export of the audit log failed before its end", zap.Error(err))
		panic(http.ErrAbortHandler) // closes the connection, so that the client cannot take a part for the whole file
	}
	return nil
}

// writeEvents writes the first batch of a query's events, and then fetches and writes the others.
func (p Pages) writeEvents(ctx context.Context, file *csv.Writer, query store.EventQuery, batch store.SearchResult[*store.Event]) error {
	err := file.Write([]string{"time", "actor", "address", "action", "target", "detail"})
	if err != nil {
		return err
	}
	for len(batch.Records) > 0 || batch.StoppedAt != "" {
		for _, event := range batch.Records {
			if err := file.Write(eventRow(event)); err != nil {
				return err
			}
			query.Before = event.Seq
		}
		if batch.StoppedAt != "" {
			query.Before, err = strconv.ParseInt(batch.StoppedAt, 10, 64)
			if err != nil {
				return err
			}
		}
		batch, err = p.directory.Audit.Search(ctx, query)
		if err != nil {
			return err
		}
	}
	return nil
}

func eventRow(event *store.Event) []string {
	return []string{
		event.CreatedAt.Format(time.RFC3339),
		plaintext.ToCell(event.Actor),
		event.Address,
		event.Action,
		plaintext.ToCell(event.Target),
		plaintext.ToCell(event.Detail),
	}
}
