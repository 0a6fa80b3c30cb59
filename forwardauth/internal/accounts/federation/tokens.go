package federation

import (
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	tokensPurpose = "provider tokens"
	// maxStoredTokens bounds the calls of one re-check. Older sessions rest on the newer ones' tokens.
	maxStoredTokens = 10
)

// storedToken is what a provider gave for one login. Its refusal ends that login's
// session; while any is accepted, the person is vouched for.
type storedToken struct {
	connector.Token
	Login string    `json:"login,omitempty"` // the session's ProviderLogin
	At    time.Time `json:"at,omitzero"`
}

func (t storedToken) began(link *store.Identity, session *store.Session) bool {
	return session.Provider == link.Provider && session.ProviderLogin == t.Login
}

// sealedTokens has the newest token where format 1 has its only one.
type sealedTokens struct {
	storedToken
	Earlier []storedToken `json:"earlier,omitempty"`
}

// openTokens returns a link's tokens, the newest first. What cannot be opened vouches for nobody.
func (acc *Accounts) openTokens(link *store.Identity) []storedToken {
	if link.Tokens == "" {
		return nil
	}
	var sealed sealedTokens
	if err := acc.sealer.Open(tokensPurpose, link.Tokens, &sealed); err != nil {
		acc.env.Log.Warn(
			"a person's provider tokens cannot be read",
			zap.String("provider", link.Provider),
			zap.String("subject", link.Subject),
			zap.Error(err),
		)
		return nil
	}
	return append([]storedToken{sealed.storedToken}, sealed.Earlier...)
}

// sealTokens puts in a link the tokens of sessions that live or are about to
// begin, and one more: API tokens and passkeys outlast every session.
func (acc *Accounts) sealTokens(r *store.Reader, link *store.Identity, held []storedToken) (err error) {
	link.Tokens = ""
	if len(held) == 0 {
		return nil
	}
	var sessions []*store.Session
	if len(held) > 1 {
		if sessions, err = acc.sessions.LiveOf(r, link.UserID); err != nil {
			return err
		}
	}
	var kept []storedToken
	hasSpare := false
	for _, one := range held {
		inUse := acc.env.Now().Sub(one.At) < session.PendingLifetime ||
			slices.ContainsFunc(sessions, func(session *store.Session) bool { return one.began(link, session) })
		if len(kept) < maxStoredTokens && (inUse || !hasSpare) {
			kept = append(kept, one)
			hasSpare = hasSpare || !inUse
		}
	}
	link.Tokens, err = acc.sealer.Seal(tokensPurpose, sealedTokens{storedToken: kept[0], Earlier: kept[1:]})
	return err
}

// addLogin saves a link after a login. One that brought no token rests on those
// that are held: Google gives one at a consent only.
func (acc *Accounts) addLogin(tx *store.Tx, p *connector.Provider, link *store.Identity, login string, fresh *connector.Token) error {
	held := acc.openTokens(link)
	// A login on one device must not put off the check of another.
	if len(held) == 0 || !link.CheckAt.After(acc.env.Now()) {
		link.CheckAt = acc.env.Now().Add(p.Recheck.Value())
	}
	if p.Recheck == config.Off {
		held = nil
	} else if fresh != nil {
		// Spent twice, a token that rotates would look stolen.
		held = slices.DeleteFunc(held, func(one storedToken) bool { return one.Token == *fresh })
		held = slices.Insert(held, 0, storedToken{Token: *fresh, Login: login, At: acc.env.Now()})
	}
	if err := acc.sealTokens(tx.Reader, link, held); err != nil {
		return err
	}
	acc.markConfirmed(p, link)
	return tx.Identities().Save(link)
}

func (acc *Accounts) markConfirmed(p *connector.Provider, link *store.Identity) {
	now := acc.env.Now()
	link.Withdrawn = false
	link.Issuer = p.Origin()
	link.VouchedAt = now
	link.CheckedAt = now
	link.DoubtAt = time.Time{}
}
