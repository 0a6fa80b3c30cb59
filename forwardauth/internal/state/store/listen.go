package store

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
)

const changesChannel = "postern_changes"

// CanListen reports whether [Store.Listen] can receive notifications. That needs PostgreSQL without a pooler,
// because a pooler would deliver them to whichever client is using the listening connection.
func (s *Store) CanListen() bool {
	return s.postgres != nil && !s.pooled
}

// Listen passes other processes' changes to OnChange as they commit, until ctx ends or the connection fails.
// It returns at once if [Store.CanListen] is false.
//
// The next poll of the change log would find the same changes, unless the database went down first.
// Listen closes that gap, and nothing else depends on it.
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
		if sender, subject, _ := strings.Cut(notification.Payload, " "); sender != s.senderID {
			s.OnChange(ctx, []string{subject})
		}
	}
}

// notifyChanges sends a PostgreSQL notification for each subject that the update changed.
func (s *Store) notifyChanges(tx *Tx) error {
	if s.postgres == nil {
		return nil
	}
	for _, subject := range tx.changed {
		if err := tx.exec("SELECT pg_notify($1, $2)", changesChannel, s.senderID+" "+subject); err != nil {
			return err
		}
	}
	return nil
}
