package forwardauth_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// The setting reaches only new connections, as the promotion of another server does.
func TestReadOnlyDatabase(t *testing.T) {
	t.Parallel()
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Database = storetest.Postgres(t)
		c.Secret = "the operator's own secret"
	})
	b := w.OnWiki("bob")
	operator, err := w.DB().Conn(t.Context())
	Must(t, err)
	defer func() { Must(t, operator.Close()) }()
	run := func(statement string) {
		_, err := operator.ExecContext(t.Context(), statement)
		Must(t, err)
	}
	var name string
	Must(t, operator.QueryRowContext(t.Context(), "SELECT current_database()").Scan(&name))
	Equal(t, "the gauge at first", w.Metric("postern_store_writable"), 1)

	run("ALTER DATABASE " + name + " SET default_transaction_read_only = on")
	run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()")
	Eventually(t, "the gauge", func() bool { return w.Metric("postern_store_writable") == 0 && w.Metric("postern_store_up") == 1 })
	b.Fetch("/readyz").Expect(503, "read-only")
	b.Fetch(WikiURL).Expect(200)

	run("ALTER DATABASE " + name + " RESET default_transaction_read_only")
	Eventually(t, "recovery", func() bool { return b.Fetch("/readyz").StatusCode == 200 })
	w.OnWiki("alice")
}
