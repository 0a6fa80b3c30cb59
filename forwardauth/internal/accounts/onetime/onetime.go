// Package onetime makes and checks one-time codes: those of an authenticator app,
// and recovery codes. Package login throttles them and acts on them.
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
	recoveryCodes = 10
	stepSeconds   = 30
	totpPurpose   = "totp "
	enrolmentFor  = 30 * time.Minute
)

// enrolments hold a sealed otpauth URL, by session, until a code confirms it.
const enrolments store.Ticket[string] = "totp enrolment"

// Codes is safe for concurrent use.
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

// Spend accepts one of a user's codes, once.
func (c *Codes) Spend(tx *store.Tx, by audit.Actor, user *store.User, code string) (right bool, err error) {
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
			return true, tx.Factors().Save(factor)
		}
	}
	for _, factor := range factors.Of(store.Recovery) {
		if token.Equal(factor.Data, c.recoveryHash(user.ID, code)) {
			return true, errors.Join(tx.Factors().Delete(factor), c.audit.Record(tx, by, "factor.recovery-used", user.Name, ""))
		}
	}
	return false, nil
}

// matchingStep returns the time step, within one of now, that has this code; or 0.
func (c *Codes) matchingStep(secret, code string) int64 {
	now := c.env.Now().Unix() / stepSeconds
	for step := now + 1; step >= now-1; step-- {
		if hotp.Validate(plainCode(code), uint64(step), secret) {
			return step
		}
	}
	return 0
}

// plainCode drops what people and apps put in a code to make it readable.
func plainCode(code string) string {
	return strings.ToUpper(strings.ReplaceAll(strings.Join(strings.Fields(code), ""), "-", ""))
}

// Begin returns the key to show. It stays the same until it is confirmed,
// so a reload does not spoil what was scanned.
func (c *Codes) Begin(ctx context.Context, login *session.Login) (key *otp.Key, err error) {
	err = c.store.UpdateIn(ctx, store.OfUser(login.UserID), func(tx *store.Tx) (err error) {
		if key, err = c.enrolling(tx.Reader, login); !errors.Is(err, store.ErrNotFound) {
			return err
		}
		// A colon would end the issuer in the key's label.
		issuer := strings.ReplaceAll(cmp.Or(c.env.Settings.Brand.Name, c.env.Settings.Host), ":", ".")
		account := strings.ReplaceAll(login.User.Name, ":", " ")
		if key, err = totp.Generate(totp.GenerateOpts{Issuer: issuer, AccountName: account}); err != nil {
			return err
		}
		sealed, err := c.vault().Seal(string(enrolments), key.String())
		if err != nil {
			return err
		}
		return enrolments.Put(tx, login.ID, login.UserID, sealed, c.env.Now().Add(enrolmentFor))
	})
	return key, err
}

func (c *Codes) enrolling(r *store.Reader, login *session.Login) (*otp.Key, error) {
	var address string
	sealed, err := enrolments.Get(r, login.ID, c.env.Now())
	if err == nil {
		err = c.vault().Open(string(enrolments), sealed, &address)
	}
	if err != nil {
		return nil, err
	}
	return otp.NewKeyFromURL(address)
}

// Confirm returns the factor that Begin began, and removes any earlier app.
func (c *Codes) Confirm(tx *store.Tx, login *session.Login, existing store.Factors, code string) (*store.Factor, error) {
	key, err := c.enrolling(tx.Reader, login)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.Invalid("That took too long. Scan this new code instead.")
	}
	if err != nil {
		return nil, err
	}
	factor := &store.Factor{ID: token.Random(), Kind: store.TOTP, Name: "Authenticator app", LastStep: c.matchingStep(key.Secret(), code)}
	if factor.LastStep == 0 {
		return nil, refusal.New(http.StatusUnauthorized, "That code is wrong. Check the clock of the device, and try the next one.")
	}
	if factor.Data, err = c.vault().Seal(totpPurpose+login.UserID, key.Secret()); err != nil {
		return nil, err
	}
	return factor, errors.Join(enrolments.DeleteOf(tx, login.UserID), tx.Factors().Delete(existing.Of(store.TOTP)...))
}

// IssueRecovery makes a user's recovery codes, and returns them this once.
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

// recoveryHash is keyed, since a code's 80 bits are fewer than other secrets have.
func (c *Codes) recoveryHash(userID, code string) string {
	return c.vault().MAC("recovery code "+userID, plainCode(code))
}
