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
	// maxStoredTokens limits the requests of one re-check. Older sessions depend on the tokens of newer ones.
	maxStoredTokens = 10
)

// storedToken is the token that a provider issued for one login. If the provider refuses it, that login's
// session ends. The user stays confirmed as long as the provider accepts any of their tokens.
type storedToken struct {
	connector.Token
	Login string    `json:"login,omitempty"` // the session's ProviderLogin
	At    time.Time `json:"at,omitzero"`
}

// belongsTo reports whether a session came from the same login as the token.
func (t storedToken) belongsTo(link *store.Identity, session *store.Session) bool {
	return session.Provider == link.Provider && session.ProviderLogin == t.Login
}

// sealedTokens is the stored form of a link's tokens. The newest is embedded, because format 1 stored its only token there.
type sealedTokens struct {
	storedToken
	Earlier []storedToken `json:"earlier,omitempty"`
}

// openTokens returns a link's tokens, newest first. If they cannot be decrypted it returns none, so they confirm nobody.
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

// sealTokens stores in a link the tokens of active sessions and of logins that may still be pending. It
// keeps one spare token as well, because API tokens and passkeys outlast every session.
func (acc *Accounts) sealTokens(r *store.Reader, link *store.Identity, tokens []storedToken) error {
	link.Tokens = ""
	if len(tokens) == 0 {
		return nil
	}
	var sessions []*store.Session
	if len(tokens) > 1 {
		var err error
		sessions, err = acc.sessions.ActiveSessions(r, link.UserID)
		if err != nil {
			return err
		}
	}
	var kept []storedToken
	hasSpare := false
	for _, stored := range tokens {
		if len(kept) == maxStoredTokens {
			break
		}
		mayBePending := acc.env.Now().Sub(stored.At) < session.PendingLifetime
		hasSession := slices.ContainsFunc(sessions, func(session *store.Session) bool { return stored.belongsTo(link, session) })
		switch {
		case mayBePending || hasSession:
			kept = append(kept, stored)
		case !hasSpare:
			kept = append(kept, stored)
			hasSpare = true
		}
	}
	sealed, err := acc.sealer.Seal(tokensPurpose, sealedTokens{storedToken: kept[0], Earlier: kept[1:]})
	if err != nil {
		return err
	}
	link.Tokens = sealed
	return nil
}

// addLogin saves a link after a login, with the login's token. A login without a token depends on
// the tokens that are already stored: Google issues a refresh token only when the user gives consent.
func (acc *Accounts) addLogin(tx *store.Tx, p *connector.Provider, link *store.Identity, login string, fresh *connector.Token) error {
	tokens := acc.openTokens(link)
	// A login on one device must not postpone the re-check of a session on another.
	if len(tokens) == 0 || !link.CheckAt.After(acc.env.Now()) {
		link.CheckAt = acc.env.Now().Add(p.Recheck.Value())
	}
	if p.Recheck == config.Off {
		tokens = nil
	} else if fresh != nil {
		// A token is stored only once. If a rotating token were used twice, the provider would treat it as stolen.
		tokens = slices.DeleteFunc(tokens, func(stored storedToken) bool { return stored.Token == *fresh })
		tokens = slices.Insert(tokens, 0, storedToken{Token: *fresh, Login: login, At: acc.env.Now()})
	}
	if err := acc.sealTokens(tx.Reader, link, tokens); err != nil {
		return err
	}
	acc.markConfirmed(p, link)
	return tx.Identities().Save(link)
}

// markConfirmed records in a link that the provider has just accepted the user, which ends any grace period.
func (acc *Accounts) markConfirmed(p *connector.Provider, link *store.Identity) {
	now := acc.env.Now()
	link.Withdrawn = false
	link.Issuer = p.Origin()
	link.ConfirmedAt = now
	link.CheckedAt = now
	link.FailingSince = time.Time{}
}
