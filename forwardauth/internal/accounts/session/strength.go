package session

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Strength is how and when the user of a login authenticated. A code or a grant keeps the strength that its login had
// when it was issued, and gains nothing from a later step-up in the browser.
type Strength struct {
	Methods  []string  `json:"methods,omitempty"`
	ProvedAt time.Time `json:"proved_at,omitzero"`
}

// Strength returns the login's current strength.
func (l *Login) Strength() Strength {
	return Strength{Methods: l.Methods, ProvedAt: l.AuthenticatedAt}
}

// RestoreStrength gives the login a strength that it had earlier. It does not change the stored session.
func (l *Login) RestoreStrength(earlier Strength) {
	l.Methods = earlier.Methods
	l.SecondFactor = slices.Contains(earlier.Methods, multiFactor)
	l.AuthenticatedAt = earlier.ProvedAt
	if earlier.ProvedAt.IsZero() { // the time was not recorded, so assume the earliest possible
		l.AuthenticatedAt = l.CreatedAt
	}
}

// IsRecent reports whether the user authenticated recently enough for a sensitive action.
func (m *Manager) IsRecent(login *Login) bool {
	return m.env.Now().Sub(login.AuthenticatedAt) <= privilege.RecentLogin
}

// Credential describes the holder of a login cookie to package privilege.
func (m *Manager) Credential(login *Login) privilege.Credential {
	return privilege.NewCredential(m.Subject(login), login.UserID, login.ID, false)
}

// Permit returns a refusal unless the credential may perform the action.
func (m *Manager) Permit(ctx context.Context, credential privilege.Credential, act privilege.Action) error {
	return m.PermitIn(m.store.Read(ctx), credential, act)
}

// PermitIn is like [Manager.Permit], for use inside a transaction.
func (m *Manager) PermitIn(r *store.Reader, credential privilege.Credential, act privilege.Action) error {
	return credential.May(act, func() (bool, error) {
		return m.isReauthenticated(r, credential.SessionID)
	})
}

// isReauthenticated reports whether a session's user authenticated recently, with a second factor if they have one.
func (m *Manager) isReauthenticated(r *store.Reader, sessionID string) (bool, error) {
	login, err := m.Find(r, sessionID)
	if errors.Is(err, ErrEnded) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	factors, err := r.Factors().OfUser(login.UserID)
	if err != nil {
		return false, err
	}
	return m.IsRecent(login) && (login.SecondFactor || len(factors) == 0), nil
}
