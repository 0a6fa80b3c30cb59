package federation

import (
	"fmt"
	"net/http"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// usedResponses keeps a provider's signed answer from beginning a second session, on any replica.
const usedResponses store.Ticket[struct{}] = "spent provider answer"

// usedResponseLifetime outlasts both the answer and the login that asked for it.
const usedResponseLifetime = time.Hour

// preventReplay uses up what a profile came in.
func (acc *Accounts) preventReplay(tx *store.Tx, p *connector.Provider, profile *connector.Profile) error {
	for _, id := range profile.Once {
		id = p.Name + " " + id
		tx.Lock(string(usedResponses) + " " + id)
		spent, err := usedResponses.Exists(tx.Reader, id, acc.env.Now())
		if spent {
			return Rejected{
				Name: accountName(p, profile),
				Why: refusal.New(http.StatusForbidden, "That answer from %s has been used already. Sign in again.", p.Label).
					Because(fmt.Errorf("provider %s: a response was replayed", p.Name)),
			}
		}
		if err == nil {
			err = usedResponses.Put(tx, id, "", struct{}{}, acc.env.Now().Add(usedResponseLifetime))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
