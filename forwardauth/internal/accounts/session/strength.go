package session

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Strength is how well and when a login was proved. Whatever is made from a
// login keeps it, and gains nothing by what the browser proves afterwards.
type Strength struct {
	Methods  []string  `json:"methods,omitempty"`
	ProvedAt time.Time `json:"proved_at,omitzero"`
}

// Strength returns the login's, as it is now.
func (l *Login) Strength() Strength { return Strength{Methods: l.Methods, ProvedAt: l.AuthenticatedAt} }

// AsOf takes the login back to a strength that it had.
func (l *Login) AsOf(then Strength) {
	l.Methods, l.AuthenticatedAt, l.SecondFactor = then.Methods, then.ProvedAt, slices.Contains(then.Methods, multiFactor)
	if then.ProvedAt.IsZero() { // not recorded, so the least that can be said
		l.AuthenticatedAt = l.CreatedAt
	}
}

// IsRecent reports whether the person proved who they are just now.
func (m *Manager) IsRecent(login *Login) bool {
	return m.env.Now().Sub(login.AuthenticatedAt) <= privilege.RecentLogin
}

// Credential describes the holder of a login cookie.
func (m *Manager) Credential(login *Login) privilege.Credential {
	return privilege.Of(m.Subject(login), login.UserID, login.ID, false)
}

// Permit refuses an act that a credential may not do.
func (m *Manager) Permit(ctx context.Context, credential privilege.Credential, act privilege.Act) error {
	return m.PermitIn(m.store.Read(ctx), credential, act)
}

// PermitIn is Permit within an update.
func (m *Manager) PermitIn(r *store.Reader, credential privilege.Credential, act privilege.Act) error {
	return credential.May(act, func() (bool, error) {
		login, err := m.Find(r, credential.SessionID)
		if errors.Is(err, ErrEnded) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		factors, err := r.Factors().OfUser(login.UserID)
		return m.IsRecent(login) && (login.SecondFactor || len(factors) == 0), err
	})
}
