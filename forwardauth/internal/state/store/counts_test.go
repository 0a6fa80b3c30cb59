package store

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// The writes are bare SQL, since the triggers must count whatever the statement is.
func TestCountsFollowWhoeverWrites(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		random := rand.New(rand.NewPCG(1, 2))
		some := []Membership{
			fromLogin("a"),
			{Kind: "group", Name: "a", Source: FromAdmin},
			{Kind: "group", Name: "a@b", Source: FromAdmin},
			{Kind: "org", Name: "a", Source: FromAdmin},
			{Kind: "role", Name: "a", Source: FromAdmin},
			{Kind: "role", Name: "a@org:a", Source: FromAdmin},
			{Kind: "role", Name: "a@group:a@b", Source: FromAdmin},
			{Kind: "role", Name: "ab", Source: FromAdmin},
			{Kind: FormerRole, Name: "a@org:a", Source: FromAdmin},
		}
		for step := range 150 {
			id := fmt.Sprint(random.IntN(4))
			m := some[random.IntN(len(some))]
			write(t, s, func(tx *Tx) error {
				switch random.IntN(16) {
				case 0:
					return tx.exec("DELETE FROM postern_users WHERE id <= $1", id)
				case 1:
					return tx.Teams().Delete("org", "a")
				case 2:
					return tx.Memberships().RebindRole("a", "role", FormerRole)
				case 3:
					return tx.Memberships().RebindRole("a", FormerRole, "role")
				case 4, 5:
					return tx.exec("DELETE FROM postern_memberships WHERE user_id = $1 AND kind = $2 AND name = $3 AND source = $4", id, m.Kind, m.Name, string(m.Source))
				}
				return errors.Join(users.put(tx, &User{ID: id, Name: id}),
					tx.exec("INSERT INTO postern_memberships (user_id, kind, name, source) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING", id, m.Kind, m.Name, string(m.Source)))
			})
			if step%25 == 24 {
				ok(t, s.Sweep(t.Context(), noon, 0))
				if rows := count(t, s, "member_counts"); rows > 6 {
					t.Errorf("%d rows for six names", rows)
				}
			}
			expectCounts(t, s.Read(t.Context()), some)
		}
	})
}

func TestUpgradeCountsWhatAnOldReplicaIsWriting(t *testing.T) {
	ctx := t.Context()
	address := storetest.Postgres(t)
	db, err := sql.Open("pgx", address)
	files, filesErr := fs.Sub(migrations, "migrations")
	ok(t, err, filesErr)
	defer func() { ok(t, db.Close()) }()
	provider, err := goose.NewProvider(goose.DialectPostgres, db, files)
	ok(t, err)
	_, err = provider.UpTo(ctx, 1)
	ok(t, err)
	_, err = db.ExecContext(ctx, `INSERT INTO users SELECT n, n, n, '', '', '', '', '', FALSE, FALSE, FALSE, 1, 0 FROM generate_series(1, 20) n;
		INSERT INTO memberships SELECT id, 'group', 'staff', '' FROM users`)
	ok(t, err)

	old, err := db.BeginTx(ctx, nil)
	ok(t, err)
	_, err = old.ExecContext(ctx, "SELECT pg_advisory_xact_lock(hashtext('postern'), hashtext(current_schema())); UPDATE users SET version = 2")
	ok(t, err)
	var s *Store
	opened := make(chan error, 1)
	go func() {
		var err error
		s, err = OpenPostgres(ctx, address)
		opened <- err
	}()
	for waits := false; !waits && len(opened) == 0; {
		ok(t, db.QueryRowContext(ctx, "SELECT EXISTS (SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock')").Scan(&waits))
	}
	_, err = old.ExecContext(ctx, "INSERT INTO memberships SELECT id, 'role', 'reader@group:staff', '' FROM users")
	ok(t, err, old.Commit(), <-opened)
	defer func() { ok(t, s.Close()) }()
	expectCounts(t, s.Read(ctx), []Membership{{Kind: "group", Name: "staff"}, {Kind: "role", Name: "reader"}})
}

func expectCounts(t *testing.T, r *Reader, some []Membership) {
	t.Helper()
	var roles []string
	for _, m := range some {
		condition := "kind = $2 AND name = $1"
		if strings.HasSuffix(m.Kind, "role") {
			m.Name, _, _ = strings.Cut(m.Name, "@")
			condition = holdsRole
		}
		want, err := value[int](r, "SELECT count(DISTINCT user_id) FROM postern_memberships WHERE "+condition, m.Name, m.Kind)
		got, gotErr := r.Memberships().Count(m.Kind, m.Name)
		ok(t, err, gotErr)
		if got != want {
			t.Fatalf("%s %s: counted %d of %d", m.Kind, m.Name, got, want)
		}
		if m.Kind == "role" && want > 0 {
			roles = append(roles, m.Name)
		}
	}
	if held, err := r.Memberships().HeldRoles(); err != nil || !slices.Equal(held, slices.Compact(roles)) {
		t.Fatalf("held: %q, not %q: %v", held, roles, err)
	}
}
