// Crowd adds many users to a store that exists, for the benchmark of the admin
// pages. See [storetest.Crowd]. Unlike those of seed, they cannot pass a check.
package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"log"
	"net/url"
	"strings"
	"time"

	_ "modernc.org/sqlite" // the driver

	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

var (
	target = flag.String("store", "", "the path of postern.db, or a postgres:// URL")
	users  = flag.Int("users", 10_000, "how many users")
)

func main() {
	flag.Parse()
	if err := fill(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func fill(ctx context.Context) error {
	driver, address := "pgx", *target
	if !strings.HasPrefix(address, "postgres://") {
		driver, address = "sqlite", "file:"+url.PathEscape(address)+"?mode=rw&_pragma=journal_mode(OFF)&_pragma=synchronous(OFF)&_pragma=cache_size(-800000)"
	}
	db, err := sql.Open(driver, address)
	if err != nil {
		return err
	}
	if err = storetest.Crowd(ctx, db, *users, time.Now()); err == nil && driver == "pgx" {
		_, err = db.ExecContext(ctx, "VACUUM ANALYZE") // as autovacuum would soon, in the middle of a measurement
	}
	return errors.Join(err, db.Close())
}
