// Package audit records who did what.
package audit

import (
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const maxDetail = 2000

// Actor is who does something, and from where. A name in brackets is no user:
// user names hold no spaces.
type Actor struct {
	Name    string
	Address netip.Addr
	// Credential says what they may do.
	Credential privilege.Credential
	// Language is their browser's, when they act on their own account.
	Language language.Language
}

// Actors that are not users.
var (
	CommandLine = Actor{Name: "(command line)", Credential: privilege.Operator}
	Background  = Actor{Name: "(Postern itself)"}
)

// At is a user at an address that was stored as text, and may be unknown.
func At(name, address string) Actor {
	parsed, _ := netip.ParseAddr(address)
	return Actor{Name: name, Address: parsed}
}

// Log writes events. It can write only within an update that it is handed.
type Log struct{ env *core.Env }

// NewLog returns a Log.
func NewLog(env *core.Env) *Log { return &Log{env: env} }

// Record puts an event in the update that it describes, so that neither exists without the other.
func (l *Log) Record(tx *store.Tx, by Actor, action, target, detail string) error {
	return tx.Events().Add(l.Event(by, action, target, detail))
}

// Event is what [Log.Record] writes, for an update that writes very many.
func (l *Log) Event(by Actor, action, target, detail string) store.Event {
	return store.Event{
		CreatedAt: l.env.Now(), Actor: by.Name, Address: clientaddr.Text(by.Address), Action: action,
		Target: plaintext.Clean(target, maxDetail), Detail: plaintext.Clean(detail, maxDetail),
	}
}
