package store

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

func TestAConnectionThatBreaksBeforeTheLastResultGivesAnError(t *testing.T) {
	connection, err := pgx.Connect(t.Context(), storetest.Postgres(t))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = connection.Close(t.Context()) }()
	batch := &pgx.Batch{}
	batch.Queue("DO $$ BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); PERFORM pg_sleep(5); END $$").Query(new(bufferedRows).fill)
	if connection.SendBatch(t.Context(), batch).Close() == nil {
		t.Error("the batch succeeded")
	}
}
