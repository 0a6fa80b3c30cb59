package core

import (
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/clientaddr"
	"github.com/postern/postern/forwardauth/internal/plaintext"
	"github.com/postern/postern/forwardauth/internal/privilege"
	"github.com/postern/postern/forwardauth/internal/store"
)

const maxAuditDetail = 2000

// Actor is who does something, and from where. A name in brackets is no user:
// user names hold no spaces.
type Actor struct {
	Name    string
	Address netip.Addr
	// Credential says what they may do.
	Credential privilege.Credential
}

// Actors that are not users.
var (
	CommandLine = Actor{Name: "(command line)", Credential: privilege.Operator}
	Background  = Actor{Name: "(Postern itself)"}
)

// Audit records an event in the update that it describes, so that neither
// exists without the other.
func (c *Core) Audit(tx *store.Tx, by Actor, action, target, detail string) error {
	return tx.AddEvent(store.Event{
		CreatedAt: c.Now(), Actor: by.Name, Address: clientaddr.Text(by.Address), Action: action,
		Target: plaintext.Clean(target, maxAuditDetail), Detail: plaintext.Clean(detail, maxAuditDetail),
	})
}

// NoticeMessage is the kind of outbox message whose body is a [Notice].
const NoticeMessage = "notice"

// Notice is news for the admins, as the webhook receives it.
type Notice struct {
	Event string `json:"event"`
	User  string `json:"user"`
	Text  string `json:"text"`
	URL   string `json:"url"`
}

// Notify queues a notice, if there is anywhere to send it.
func (c *Core) Notify(tx *store.Tx, notice Notice) error {
	if to := c.Settings.Notify; to.Webhook == "" && to.SMTP == nil {
		return nil
	}
	return tx.Post(NoticeMessage, notice, c.Now())
}
