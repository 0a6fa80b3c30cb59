package federation

import (
	"context"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// usedLogoutTokens prevents a replayed logout token from ending a later session.
const usedLogoutTokens store.Ticket[struct{}] = "spent logout token"

// Logout ends the sessions that a back-channel logout token identifies. It ignores a token that was used before.
func (acc *Accounts) Logout(ctx context.Context, by audit.Actor, p *connector.Provider, logout *connector.Logout) error {
	return acc.store.Update(ctx, func(tx *store.Tx) error {
		id := p.Name + " " + logout.ID
		used, err := usedLogoutTokens.Exists(tx.Reader, id, acc.env.Now())
		if err != nil {
			return err
		}
		if used {
			return nil
		}
		_, user, err := linked(tx.Reader, p, logout.Subject)
		if err != nil {
			return err
		}
		target := logout.Subject
		if user != nil {
			target = user.Name
			if err := acc.endSessionsFrom(tx, p.Name, user.ID, logout.SessionID); err != nil {
				return err
			}
		}
		if logout.SessionID != "" {
			sessions, err := tx.Sessions().FromProviderSession(p.Name, logout.SessionID)
			if err != nil {
				return err
			}
			if err := acc.sessions.End(tx, sessions...); err != nil {
				return err
			}
		}
		if err := usedLogoutTokens.Put(tx, id, "", struct{}{}, logout.ExpiresAt); err != nil {
			return err
		}
		return acc.audit.Record(tx, by, "logout.provider", target, p.Name)
	})
}

// LogoutURL returns the URL that also signs the user out at the session's provider, or "" if the provider
// is not configured for that. The provider sends state back to Postern's front page.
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
