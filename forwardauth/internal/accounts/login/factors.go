package login

import (
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Enrolled is the outcome of adding a second factor. Adding one also steps up the session.
type Enrolled struct {
	Result
	// RecoveryCodes is set for a user's first factor and for a replacement. The codes cannot be shown again.
	RecoveryCodes []string
	// Replaced is true if the factor replaced an authenticator app, which may have been lost.
	Replaced bool
}

// changeFactors runs change in a transaction and notifies the user. It first checks, in the same
// transaction, that the session is still allowed to change the user's credentials.
func (s *Service) changeFactors(ctx context.Context, v Visitor, change func(*store.Tx, store.Factors) error) error {
	return s.store.UpdateIn(ctx, store.UserScope(v.Login.UserID), func(tx *store.Tx) error {
		if err := s.sessions.PermitIn(tx.Reader, s.sessions.Credential(v.Login), privilege.ChangeOwnLogin); err != nil {
			return err
		}
		existing, err := tx.Factors().OfUser(v.Login.UserID)
		if err != nil {
			return err
		}
		if err := change(tx, existing); err != nil {
			return err
		}
		return s.notices.Alert(tx, v.Login.User, v.Language, notify.FactorsChanged)
	})
}

// enrol saves the factor that newFactor returns, issues recovery codes if they are due, and steps up the session.
func (s *Service) enrol(
	ctx context.Context,
	v Visitor,
	method string,
	newFactor func(tx *store.Tx, existing store.Factors) (*store.Factor, error),
) (Enrolled, error) {
	user := v.Login.User
	var enrolled Enrolled
	err := s.changeFactors(ctx, v, func(tx *store.Tx, existing store.Factors) error {
		factor, err := newFactor(tx, existing)
		if err != nil {
			return err
		}
		if err := s.saveFactor(tx, v, user, factor); err != nil {
			return err
		}
		enrolled = Enrolled{Replaced: factor.Kind == store.TOTP && len(existing.Of(store.TOTP)) > 0}
		switch {
		case len(existing) == 0:
			enrolled.RecoveryCodes, err = s.codes.IssueRecovery(tx, user.ID)
		case enrolled.Replaced:
			// The recovery codes may have been on the lost device.
			enrolled.RecoveryCodes, err = s.replaceRecoveryCodes(tx, v, existing)
		}
		if err != nil {
			return err
		}
		enrolled.Login, enrolled.Cookie, err = s.starter.Strengthen(tx, v.Login.ID, method)
		return err
	})
	return enrolled, err
}

func (s *Service) saveFactor(tx *store.Tx, v Visitor, user *store.User, factor *store.Factor) error {
	factor.UserID = user.ID
	factor.CreatedAt = s.env.Now()
	if err := tx.Factors().Save(factor); err != nil {
		return err
	}
	return s.audit.Record(tx, v.actor(user.Name), "factor.add", user.Name, factor.Kind+": "+factor.Name)
}

// RemoveFactor removes one of the signed-in user's factors. Removing the last one also deletes the recovery codes.
func (s *Service) RemoveFactor(ctx context.Context, v Visitor, id string) error {
	user := v.Login.User
	return s.changeFactors(ctx, v, func(tx *store.Tx, existing store.Factors) error {
		devices := append(existing.Of(store.TOTP), existing.Of(store.Passkey)...)
		i := slices.IndexFunc(devices, func(factor *store.Factor) bool { return factor.ID == id })
		if i < 0 {
			return refusal.NotFound("You have no such factor.")
		}
		factor := devices[i]
		if factor.Kind == store.Passkey && len(existing.Of(store.Passkey)) == 1 && user.SignIn.Passkey {
			return refusal.Conflict("That passkey is your only way to sign in. Add another first.")
		}
		toDelete := store.Factors{factor}
		if len(devices) == 1 {
			toDelete = existing
		}
		if err := tx.Factors().Delete(toDelete...); err != nil {
			return err
		}
		return s.audit.Record(tx, v.actor(user.Name), "factor.remove", user.Name, factor.Kind+": "+factor.Name)
	})
}

// RenewRecoveryCodes replaces the signed-in user's recovery codes. If seen is not empty, it must be the current
// [RecoveryVersion]. The page sends the version that it showed, so that a reload does not replace the codes again.
func (s *Service) RenewRecoveryCodes(ctx context.Context, v Visitor, seen string) ([]string, error) {
	var codes []string
	err := s.changeFactors(ctx, v, func(tx *store.Tx, existing store.Factors) error {
		if len(existing) == 0 {
			return refusal.Conflict("Recovery codes stand in for a second factor. Add one first.")
		}
		if seen != "" && seen != RecoveryVersion(existing) {
			return refusal.Conflict(
				"Your recovery codes have changed since that page was opened, so nothing was done. The last ones that you were shown still work.",
			)
		}
		var err error
		codes, err = s.replaceRecoveryCodes(tx, v, existing)
		return err
	})
	return codes, err
}

func (s *Service) replaceRecoveryCodes(tx *store.Tx, v Visitor, existing store.Factors) ([]string, error) {
	user := v.Login.User
	if err := tx.Factors().Delete(existing.Of(store.Recovery)...); err != nil {
		return nil, err
	}
	codes, err := s.codes.IssueRecovery(tx, user.ID)
	if err != nil {
		return nil, err
	}
	return codes, s.audit.Record(tx, v.actor(user.Name), "factor.recovery-renewed", user.Name, "")
}

// RecoveryVersion returns a value that changes whenever the recovery codes among the factors change.
func RecoveryVersion(factors store.Factors) string {
	var ids []string
	for _, code := range factors.Of(store.Recovery) {
		ids = append(ids, code.ID)
	}
	slices.Sort(ids)
	return directory.Version(ids)
}
