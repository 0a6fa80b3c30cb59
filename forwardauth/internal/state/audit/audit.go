// Package audit records who did what. [Log.Record] adds an event to the transaction
// that it describes, and [Stream] copies committed events to the process's log.
package audit

import (
	"context"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const maxDetail = 2000

// Actor is who performs an action, and from which address. An actor that is not a user has a name
// in brackets with a space in it, which cannot be a user name.
type Actor struct {
	Name    string
	Address netip.Addr
	// Credential says what they may do.
	Credential privilege.Credential
	// Language is their browser's language. It is set when they act on their own account.
	Language language.Language
}

// Actors that are not users.
var (
	CommandLine = Actor{Name: "(command line)", Credential: privilege.Operator}
	Background  = Actor{Name: "(Postern itself)"}
)

// UserAt returns the actor for a user and an address that was stored as text. An invalid address is treated as unknown.
func UserAt(name, address string) Actor {
	parsed, _ := netip.ParseAddr(address)
	return Actor{Name: name, Address: parsed}
}

// Log writes audit events. It has no access to the store other than through the transaction that it is given.
type Log struct {
	env *core.Env
}

// NewLog returns a Log.
func NewLog(env *core.Env) *Log {
	return &Log{env: env}
}

// Record adds an event to the transaction that it describes, so that both are committed or neither is.
func (l *Log) Record(tx *store.Tx, by Actor, action, target, detail string) error {
	return tx.Events().Add(l.Event(by, action, target, detail))
}

// Event returns the event that [Log.Record] would write, for an update that writes very many in bulk.
func (l *Log) Event(by Actor, action, target, detail string) store.Event {
	return store.Event{
		CreatedAt: l.env.Now(),
		Actor:     by.Name,
		Address:   clientaddr.Text(by.Address),
		Action:    action,
		Target:    plaintext.Clean(target, maxDetail),
		Detail:    plaintext.Clean(detail, maxDetail),
	}
}

// LoggerName is the last part of the name of the logger that receives the events.
const LoggerName = "audit"

const streamBatch = 1000

// Stream returns a job that copies events to the log. It reads them from the store, so it logs only committed events,
// including those of the command line. Each event is logged once, by the first engine that claims it.
func Stream(env *core.Env, db *store.Store) func(context.Context) error {
	log := env.Log.Named(LoggerName)
	started := env.Now()
	return func(ctx context.Context) error {
		// If this logger would discard the events, leave them for another engine to claim.
		for log.Check(zap.InfoLevel, "audit") != nil {
			events, err := db.ClaimEvents(ctx, started, streamBatch)
			if err != nil {
				return err
			}
			for _, event := range events {
				logEvent(log, event)
			}
			if len(events) < streamBatch {
				return nil
			}
		}
		return nil
	}
}

func logEvent(log *zap.Logger, event *store.Event) {
	log.Info("audit",
		zap.Int64("event", event.Seq),
		zap.String("time", event.CreatedAt.Format(time.RFC3339Nano)),
		zap.String("actor", event.Actor),
		zap.String("address", event.Address),
		zap.String("action", event.Action),
		zap.String("target", event.Target),
		zap.String("detail", event.Detail),
	)
}
