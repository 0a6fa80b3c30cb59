package notify

import (
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const noticeMessage = "notice"

// Notice is news for the admins, as the webhook receives it.
type Notice struct {
	Event string `json:"event"`
	User  string `json:"user"`
	Text  string `json:"text"`
	URL   string `json:"url"`
}

// Notices queues news for a [Sender].
type Notices struct {
	env    *core.Env
	sealer keys.Sealer
}

// NewNotices returns the queue. The sealer must be for [LetterPurpose].
func NewNotices(env *core.Env, sealer keys.Sealer) *Notices {
	return &Notices{env: env, sealer: sealer}
}

// Post queues a notice, if there is anywhere to send it.
func (n *Notices) Post(tx *store.Tx, notice Notice) error {
	if to := n.env.Settings.Notify; to.Webhook == "" && to.SMTP == nil {
		return nil
	}
	return tx.Outbox().Post(noticeMessage, notice, n.env.Now())
}
