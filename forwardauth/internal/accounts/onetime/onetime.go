// Package onetime creates and verifies one-time codes: TOTP codes (RFC 6238) from an authenticator app, and recovery codes.
//
// [Codes.Begin] and [Codes.Confirm] enrol an app, [Codes.IssueRecovery] creates recovery codes, and [Codes.Verify] accepts
// a code of either kind. Nothing here limits the rate of attempts. Package login does that, and acts on the result.
package onetime

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	recoveryCodes     = 10
	stepSeconds       = 30
	totpPurpose       = "totp "
	enrolmentLifetime = 30 * time.Minute
)

// enrolments holds a sealed otpauth URL for each session that is enrolling an app, until a code confirms it.
const enrolments store.Ticket[string] = "totp enrolment"

// Codes creates and verifies one-time codes. It is safe for concurrent use.
type Codes struct {
	env   *core.Env
	store *store.Store
	vault func() *token.Vault
	audit *audit.Log
}

// New returns Codes.
func New(env *core.Env, db *store.Store, vault func() *token.Vault, log *audit.Log) *Codes {
	return &Codes{env: env, store: db, vault: vault, audit: log}
}

// Verify reports whether code is a valid TOTP code or recovery code of the user. It accepts each code only once.
func (c *Codes) Verify(tx *store.Tx, by audit.Actor, user *store.User, code string) (bool, error) {
	factors, err := tx.Factors().OfUser(user.ID)
	if err != nil {
		return false, err
	}
	for _, factor := range factors.Of(store.TOTP) {
		var secret string
		if err := c.vault().Open(totpPurpose+user.ID, factor.Data, &secret); err != nil {
			return false, err
		}
		if step := c.matchingStep(secret, code); step > factor.LastStep {
			factor.LastStep = step
			factor.UsedAt = c.env.Now()
			if err := tx.Factors().Save(factor); err != nil {
				return false, err
			}
			return true, nil
		}
	}
	for _, factor := range factors.Of(store.Recovery) {
		if token.Equal(factor.Data, c.recoveryHash(user.ID, code)) {
			if err := tx.Factors().Delete(factor); err != nil {
				return false, err
			}
			if err := c.audit.Record(tx, by, "factor.recovery-used", user.Name, ""); err != nil {
				return false, err
			}
			return true, nil
		}
	}
	return false, nil
}

// matchingStep returns the time step that has this code, or 0 if there is none. It allows one step of clock drift either way.
func (c *Codes) matchingStep(secret, code string) int64 {
	now := c.env.Now().Unix() / stepSeconds
	for step := now + 1; step >= now-1; step-- {
		if hotp.Validate(normalise(code), uint64(step), secret) {
			return step
		}
	}
	return 0
}

// normalise removes the spaces and hyphens that make a code readable, and converts it to upper case.
func normalise(code string) string {
	return strings.ToUpper(strings.ReplaceAll(strings.Join(strings.Fields(code), ""), "-", ""))
}

// Begin returns the key for the user to scan. The key stays the same until it is
// confirmed, so reloading the page does not invalidate what the user has scanned.
func (c *Codes) Begin(ctx context.Context, login *session.Login) (*otp.Key, error) {
	var key *otp.Key
	err := c.store.UpdateIn(ctx, store.UserScope(login.UserID), func(tx *store.Tx) error {
		var err error
		key, err = c.pendingKey(tx.Reader, login)
		if errors.Is(err, store.ErrNotFound) {
			key, err = c.createPendingKey(tx, login)
		}
		return err
	})
	return key, err
}

func (c *Codes) createPendingKey(tx *store.Tx, login *session.Login) (*otp.Key, error) {
	// In the key's label, a colon separates the issuer from the account.
	issuer := strings.ReplaceAll(cmp.Or(c.env.Settings.Brand.Name, c.env.Settings.Host), ":", ".")
	account := strings.ReplaceAll(login.User.Name, ":", " ")
	key, err := totp.Generate(totp.GenerateOpts{Issuer: issuer, AccountName: account})
	if err != nil {
		return nil, err
	}
	sealed, err := c.vault().Seal(string(enrolments), key.String())
	if err != nil {
		return nil, err
	}
	if err := enrolments.Put(tx, login.ID, login.UserID, sealed, c.env.Now().Add(enrolmentLifetime)); err != nil {
		return nil, err
	}
	return key, nil
}

// pendingKey returns the key that a session is enrolling, or [store.ErrNotFound].
func (c *Codes) pendingKey(r *store.Reader, login *session.Login) (*otp.Key, error) {
	sealed, err := enrolments.Get(r, login.ID, c.env.Now())
	if err != nil {
		return nil, err
	}
	var keyURL string
	if err := c.vault().Open(string(enrolments), sealed, &keyURL); err != nil {
		return nil, err
	}
	return otp.NewKeyFromURL(keyURL)
}

// Confirm checks a code against the key from [Codes.Begin]. It deletes the user's earlier
// authenticator app, if any, and returns the new factor for the caller to save.
func (c *Codes) Confirm(tx *store.Tx, login *session.Login, existing store.Factors, code string) (*store.Factor, error) {
	key, err := c.pendingKey(tx.Reader, login)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.Invalid("That took too long. Scan this new code instead.")
	}
	if err != nil {
		return nil, err
	}
	step := c.matchingStep(key.Secret(), code)
	if step == 0 {
		return nil, refusal.New(http.StatusUnauthorized, "That code is wrong. Check the clock of the device, and try the next one.")
	}
	sealed, err := c.vault().Seal(totpPurpose+login.UserID, key.Secret())
	if err != nil {
		return nil, err
	}
	if err := enrolments.DeleteOf(tx, login.UserID); err != nil {
		return nil, err
	}
	if err := tx.Factors().Delete(existing.Of(store.TOTP)...); err != nil {
		return nil, err
	}
	return &store.Factor{ID: token.Random(), Kind: store.TOTP, Name: "Authenticator app", Data: sealed, LastStep: step}, nil
}

// IssueRecovery creates recovery codes for a user and returns them. Only their hashes are stored.
func (c *Codes) IssueRecovery(tx *store.Tx, userID string) ([]string, error) {
	codes := make([]string, recoveryCodes)
	for i := range codes {
		random := strings.ToLower(token.Random())
		codes[i] = random[:4] + "-" + random[4:8] + "-" + random[8:12] + "-" + random[12:16]
		factor := &store.Factor{
			ID:        token.Random(),
			UserID:    userID,
			Kind:      store.Recovery,
			Data:      c.recoveryHash(userID, codes[i]),
			CreatedAt: c.env.Now(),
		}
		if err := tx.Factors().Save(factor); err != nil {
			return nil, err
		}
	}
	return codes, nil
}

// recoveryHash is a keyed hash, because a recovery code has only 80 bits, fewer than Postern's other secrets.
func (c *Codes) recoveryHash(userID, code string) string {
	return c.vault().MAC("recovery code "+userID, normalise(code))
}
