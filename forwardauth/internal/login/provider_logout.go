package login

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/audit"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/upstream"
)

// spentLogouts keeps a logout token from ending a later session when it is replayed.
const spentLogouts store.Ticket[struct{}] = "spent logout token"

// ProviderLogout ends the sessions that a back-channel logout token names.
func (s *Service) ProviderLogout(ctx context.Context, by audit.Actor, p *upstream.Provider, logout *upstream.Logout) error {
	return s.store.Update(ctx, func(tx *store.Tx) error {
		id := p.Name + " " + logout.ID
		if spent, err := spentLogouts.Exists(tx.Reader, id, s.env.Now()); spent || err != nil {
			return err
		}
		_, user, err := linked(tx.Reader, p, logout.Subject)
		if err != nil {
			return err
		}
		target := logout.Subject
		if user != nil {
			target, err = user.Name, s.endSessionsFrom(tx, p.Name, user.ID, logout.SessionID)
		}
		if err == nil && logout.SessionID != "" {
			var sessions []*store.Session
			if sessions, err = tx.SessionsFrom(p.Name, logout.SessionID); err == nil {
				err = s.sessions.End(tx, sessions...)
			}
		}
		if err != nil {
			return err
		}
		return errors.Join(spentLogouts.Put(tx, id, "", struct{}{}, logout.ExpiresAt), s.audit.Record(tx, by, "logout.provider", target, p.Name))
	})
}

// ProviderLogoutURL is where a login's provider signs the person out too, or ""
// if it is not to. State comes back to the front page.
func (s *Service) ProviderLogoutURL(ctx context.Context, login *session.Login, state string) string {
	p := s.providers.Named(login.Provider)
	if p == nil || !p.Logout {
		return ""
	}
	var idToken string
	_ = s.keys.Vault().Open(idTokenPurpose, login.IDToken, &idToken) // the hint is optional
	address, err := p.LogoutURL(ctx, idToken, state)
	if err != nil {
		s.env.Log.Warn("signed out here, but not at the provider", zap.String("provider", p.Name), zap.Error(err))
	}
	return address
}
