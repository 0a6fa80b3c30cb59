package admin

import (
	"cmp"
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

func readEventQuery(v *web.Visit) (query store.EventQuery, err error) {
	query = store.EventQuery{Search: v.Field("q"), Action: v.Field("action")}
	query.Before, _ = strconv.ParseInt(v.Field("after"), 10, 64)
	for name, day := range map[string]*time.Time{"from": &query.From, "to": &query.To} {
		if text := v.Field(name); text != "" {
			if *day, err = time.Parse(time.DateOnly, text); err != nil {
				return query, refusal.Invalid("%.40q is not a date such as 2026-01-31.", text)
			}
		}
	}
	if !query.To.IsZero() {
		query.To = query.To.AddDate(0, 0, 1) // the last day counts whole
	}
	return query, nil
}

func (p Pages) showAudit(v *web.Visit) error {
	var found store.Found[*store.Event]
	query, err := readEventQuery(v)
	query.Limit = pageSize + 1
	if err == nil {
		found, err = p.directory.Events(v.Context(), query)
	}
	events, next := cutFound(v, found, func(event *store.Event) string { return strconv.FormatInt(event.Seq, 10) })
	told := make([]toldEvent, len(events))
	for i, event := range events {
		told[i] = tell(event)
	}
	return show(v, err, auditPage, "audit", "Audit log", data{"Events": told, "Next": next, "Retention": p.env.Settings.AuditRetention})
}

func (p Pages) exportAudit(v *web.Visit) error {
	query, err := readEventQuery(v)
	if err != nil {
		return err
	}
	query.Limit = exportBatch
	found, err := p.directory.Events(v.Context(), query)
	if err != nil {
		return err
	}
	v.W.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.W.Header().Set("Content-Disposition", `attachment; filename="postern-audit.csv"`)
	file := csv.NewWriter(v.W)
	err = file.Write([]string{"time", "actor", "address", "action", "target", "detail"})
	for err == nil && (len(found.Records) > 0 || found.StoppedAt != "") {
		for _, e := range found.Records {
			query.Before = e.Seq
			actor := plaintext.ToCell(e.Actor)
			target := plaintext.ToCell(e.Target)
			detail := plaintext.ToCell(e.Detail)
			err = cmp.Or(err, file.Write([]string{e.CreatedAt.Format(time.RFC3339), actor, e.Address, e.Action, target, detail}))
		}
		if found.StoppedAt != "" && err == nil {
			query.Before, err = strconv.ParseInt(found.StoppedAt, 10, 64)
		}
		if err == nil {
			found, err = p.directory.Events(v.Context(), query)
		}
	}
	file.Flush()
	if err != nil {
		p.env.Log.Warn("an export of the audit log broke off", zap.Error(err))
		panic(http.ErrAbortHandler) // so that half a file does not pass for a whole one
	}
	return nil
}
