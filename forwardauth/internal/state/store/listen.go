package store

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
)

const changesChannel = "postern_changes"

// CanListen reports whether the store tells of changes as they happen. A pooler
// would pass the news to whichever client had the connection that asked for it.
func (s *Store) CanListen() bool { return s.postgres != nil && !s.pooled }

// Listen passes other processes' changes to OnChange as they commit, until ctx
// ends or the connection fails. The change log would bring them at the next
// poll, unless the database went down first; this closes that gap, and nothing
// else depends on it. Where it cannot, it returns at once.
func (s *Store) Listen(ctx context.Context) error {
	if !s.CanListen() {
		return nil
	}
	connection, err := pgx.ConnectConfig(ctx, s.postgres)
	if err != nil {
		return err
	}
	defer func() { _ = connection.Close(ctx) }()
	if _, err := connection.Exec(ctx, "LISTEN "+changesChannel); err != nil {
		return err
	}
	for {
		notification, err := connection.WaitForNotification(ctx)
		if err != nil {
			return err
		}
		if sender, subject, _ := strings.Cut(notification.Payload, " "); sender != s.name {
			s.OnChange(ctx, []string{subject})
		}
	}
}

func (s *Store) announce(tx *Tx) (err error) {
	for i := 0; s.postgres != nil && err == nil && i < len(tx.changed); i++ {
		err = tx.exec("SELECT pg_notify($1, $2)", changesChannel, s.name+" "+tx.changed[i])
	}
	return err
}
