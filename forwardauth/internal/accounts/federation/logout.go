package federation

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// usedLogoutTokens keeps a logout token from ending a later session when it is replayed.
const usedLogoutTokens store.Ticket[struct{}] = "spent logout token"

// Logout ends the sessions that a back-channel logout token names.
func (acc *Accounts) Logout(ctx context.Context, by audit.Actor, p *connector.Provider, logout *connector.Logout) error {
	return acc.store.Update(ctx, func(tx *store.Tx) error {
		id := p.Name + " " + logout.ID
		if spent, err := usedLogoutTokens.Exists(tx.Reader, id, acc.env.Now()); spent || err != nil {
			return err
		}
		_, user, err := linked(tx.Reader, p, logout.Subject)
		if err != nil {
			return err
		}
		target := logout.Subject
		if user != nil {
			target = user.Name
			err = acc.endSessionsFrom(tx, p.Name, user.ID, logout.SessionID)
		}
		if err == nil && logout.SessionID != "" {
			var sessions []*store.Session
			if sessions, err = tx.Sessions().FromProviderSession(p.Name, logout.SessionID); err == nil {
				err = acc.sessions.End(tx, sessions...)
			}
		}
		if err != nil {
			return err
		}
		return errors.Join(
			usedLogoutTokens.Put(tx, id, "", struct{}{}, logout.ExpiresAt),
			acc.audit.Record(tx, by, "logout.provider", target, p.Name),
		)
	})
}

// LogoutURL is where a login's provider signs the person out too, or ""
// if it is not to. State comes back to the front page.
func (acc *Accounts) LogoutURL(ctx context.Context, login *session.Login, state string) string {
	p := acc.providers.Named(login.Provider)
	if p == nil || !p.Logout {
		return ""
	}
	var idToken string
	_ = acc.sealer.Open(idTokenPurpose, login.IDToken, &idToken) // the hint is optional
	address, err := p.LogoutURL(ctx, idToken, state)
	if err != nil {
		acc.env.Log.Warn("signed out here, but not at the provider", zap.String("provider", p.Name), zap.Error(err))
	}
	return address
}
