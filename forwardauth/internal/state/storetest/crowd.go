package storetest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	_ "modernc.org/sqlite" // the driver
)

// Crowd adds many users to a SQLite or PostgreSQL store, in a few statements. They are named user0000000 and up, and are
// not stored in order of name. Each has a session that no cookie matches, and an audit event. The events are one second
// apart and end at now. All users are in the group "staff", and in one of the groups "team00000" and up, which have a
// hundred members each. Every tenth user has the role "reader" and an API token.
func Crowd(ctx context.Context, db *sql.DB, users int, now time.Time) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	expand := strings.NewReplacer("USERS", fmt.Sprint(users), "NOW", fmt.Sprint(now.UnixMilli()), "TEAMS", fmt.Sprint(max(users/100, 1)))
	for _, statement := range []string{
		// 7919 is prime, so the numbers are distinct unless the count of users is a multiple of it.
		`CREATE TEMPORARY TABLE crowd AS WITH RECURSIVE n (i) AS (SELECT CAST(0 AS BIGINT) UNION ALL SELECT i + 1 FROM n WHERE i + 1 < USERS)
			SELECT i, '00000000-0000-4000-8000-' || (100000000000 + i) AS id, substr(CAST(10000000 + i * 7919 % USERS AS TEXT), 2) AS number,
				'team' || substr(CAST(100000 + i % TEAMS AS TEXT), 2) AS team FROM n`,
		`INSERT INTO postern_users (id, name, name_key, email, email_key, domain, display_name, password_hash, disabled, service,
				version, created_at, email_source, admin_domain, by_claim)
			SELECT id, 'user' || number, 'user' || number, 'mail' || number || '@example.com', 'mail' || number || '@example.com', 'example.com',
				'Person ' || number, '', false, false, 1, NOW, 'admin', 'example.com', true FROM crowd`,
		`INSERT INTO postern_teams (kind, name, description, provider) SELECT 'group', team, '', '' FROM crowd WHERE i < TEAMS
			UNION ALL SELECT 'group', 'staff', '', '' WHERE true ON CONFLICT DO NOTHING`,
		`INSERT INTO postern_memberships (user_id, kind, name, source) SELECT id, 'group', 'staff', 'admin' FROM crowd`,
		`INSERT INTO postern_memberships (user_id, kind, name, source) SELECT id, 'group', team, 'admin' FROM crowd`,
		`INSERT INTO postern_memberships (user_id, kind, name, source) SELECT id, 'role', 'reader', 'admin' FROM crowd WHERE i % 10 = 0`,
		`INSERT INTO postern_sessions (id, user_id, secret_hash, methods, second_factor, remembered, address, user_agent,
				provider, provider_session, id_token, created_at, authenticated_at, seen_at, expires_at)
			SELECT 's' || (10000000 + i), id, '', 'pwd', false, false, '192.0.2.1', '', '', '', '', NOW, NOW, NOW, NOW + 86400000 FROM crowd`,
		`INSERT INTO postern_api_tokens (id, user_id, name, hash, hosts, created_at, used_at, expires_at)
			SELECT 't' || (10000000 + i), id, 'script', id, '', NOW, 0, 0 FROM crowd WHERE i % 10 = 0`,
		`INSERT INTO postern_counters (name, value) VALUES ('audit', USERS)
			ON CONFLICT (name) DO UPDATE SET value = postern_counters.value + USERS`,
		`INSERT INTO postern_audit_events (seq, created_at, actor, address, action, target, detail)
			SELECT (SELECT value FROM postern_counters WHERE name = 'audit') - USERS + 1 + i, NOW - (USERS - i) * 1000,
				'user' || number, '192.0.2.1', 'login', 'user' || number, 'pwd' FROM crowd`,
		`DROP TABLE crowd`,
	} {
		if _, err := tx.ExecContext(ctx, expand.Replace(statement)); err != nil {
			return fmt.Errorf("%.40s: %w", statement, err)
		}
	}
	return tx.Commit()
}

// CrowdAt is like [Crowd] for a store that is not open. The address is the path of postern.db or a postgres:// URL.
func CrowdAt(ctx context.Context, address string, users int) error {
	driver := "pgx"
	if !strings.HasPrefix(address, "postgres://") {
		driver = "sqlite"
		address = "file:" + url.PathEscape(address) + "?mode=rw&_pragma=journal_mode(OFF)&_pragma=synchronous(OFF)&_pragma=cache_size(-800000)"
	}
	db, err := sql.Open(driver, address)
	if err != nil {
		return err
	}
	if err := Crowd(ctx, db, users, time.Now()); err != nil {
		return errors.Join(err, db.Close())
	}
	if driver == "pgx" {
		// Otherwise autovacuum would do this in the middle of a measurement.
		_, err = db.ExecContext(ctx, "VACUUM ANALYZE")
	}
	return errors.Join(err, db.Close())
}
