// Package storetest helps tests that need a store. [Postgres] creates an empty
// PostgreSQL database for one test, and [Crowd] fills a store with many users.
package storetest

import (
	"crypto/rand"
	"database/sql"
	"errors"
	"net/url"
	"os"
	"strings"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"
)

// Variable holds the URL of a server on which tests may create databases.
// integration/test.sh starts one.
const Variable = "POSTERN_TEST_POSTGRES"

// Postgres returns the URL of a new, empty database. Without a server it skips
// the test, except in CI.
func Postgres(t testing.TB) string {
	t.Helper()
	server := serverURL(t)
	db, err := sql.Open("pgx", server.String())
	if err != nil {
		t.Fatal(err)
	}
	name := "test_" + strings.ToLower(rand.Text())
	if _, err := db.Exec("CREATE DATABASE " + name); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_, err := db.Exec("DROP DATABASE " + name + " WITH (FORCE)")
		if err := errors.Join(err, db.Close()); err != nil {
			t.Error(err)
		}
	})
	server.Path = "/" + name
	return server.String()
}

func serverURL(t testing.TB) *url.URL {
	t.Helper()
	server, err := url.Parse(os.Getenv(Variable))
	if err == nil && server.Scheme != "" {
		return server
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not set: run integration/test.sh", Variable)
	}
	t.Skipf("%s is not set: run integration/test.sh", Variable)
	return nil
}
