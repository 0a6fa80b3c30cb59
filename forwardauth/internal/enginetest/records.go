package enginetest

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// DB opens the store behind the engine's back.
func (w *World) DB() *sql.DB {
	driver := "sqlite"
	address := filepath.Join(w.Config.DataDir, "postern.db") + "?_pragma=busy_timeout(5000)"
	if w.Config.Database != "" {
		driver = "pgx"
		address = w.Config.Database
	}
	db, err := sql.Open(driver, address)
	Must(w, err)
	w.Cleanup(func() { Must(w, db.Close()) })
	return db
}

// Rows counts the rows of tables. Each is named without its prefix, and may be followed by a WHERE clause.
func (w *World) Rows(tables ...string) (total int) {
	w.Helper()
	db := w.DB()
	for _, table := range tables {
		var count int
		Must(w, db.QueryRow("SELECT count(*) FROM postern_"+table).Scan(&count))
		total += count
	}
	return total
}

// LogText is all that the engine has logged.
func (w *World) LogText() string {
	var text strings.Builder
	for _, entry := range w.Logs.All() {
		fmt.Fprintln(&text, entry.Message, entry.ContextMap())
	}
	return text.String()
}

func (w *World) ExpectLog(parts ...string) {
	w.Helper()
	Contains(w, "the log", w.LogText(), parts...)
}

// ExpectAudit checks that the audit log has a line "ACTOR ACTION TARGET" that starts with each of the texts.
func (w *World) ExpectAudit(lines ...string) {
	w.Helper()
	events, err := w.Parts.Installation.Store.Read(w.Context()).Events().Search(store.EventQuery{Limit: 1000})
	Must(w, err)
	var text strings.Builder
	for _, event := range events.Records {
		fmt.Fprintln(&text, event.Actor, event.Action, event.Target, event.Detail)
	}
	Contains(w, "the audit log", text.String(), lines...)
}

// Metric sums a series. Labels come as "name=value".
func (w *World) Metric(name string, labels ...string) (sum float64) {
	w.Helper()
	registry := prometheus.NewPedanticRegistry()
	Must(w, registry.Register(w.Engine.Metrics()))
	families, err := registry.Gather()
	Must(w, err)
	for _, family := range families {
		for _, series := range family.GetMetric() {
			wanted := slices.Clone(labels)
			for _, label := range series.GetLabel() {
				wanted = slices.DeleteFunc(wanted, func(text string) bool { return text == label.GetName()+"="+label.GetValue() })
			}
			if family.GetName() == name && len(wanted) == 0 {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue() + float64(series.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}
