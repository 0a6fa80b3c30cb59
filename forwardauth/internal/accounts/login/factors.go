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

// Enrolled is the outcome of adding a factor, which also steps the session up.
type Enrolled struct {
	Result
	// RecoveryCodes are shown this once, with a person's first factor or a replacement.
	RecoveryCodes []string
	// Replaced says that the factor took the place of an authenticator app, which may have been lost.
	Replaced bool
}

// changeFactors runs an update for a login that is still sure within it.
func (s *Service) changeFactors(ctx context.Context, v Visitor, change func(*store.Tx, store.Factors) error) error {
	return s.store.UpdateIn(ctx, store.OfUser(v.Login.UserID), func(tx *store.Tx) error {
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

func (s *Service) enrol(
	ctx context.Context,
	v Visitor,
	method string,
	prove func(*store.Tx, store.Factors) (*store.Factor, error),
) (enrolled Enrolled, err error) {
	user := v.Login.User
	err = s.changeFactors(ctx, v, func(tx *store.Tx, existing store.Factors) error {
		factor, err := prove(tx, existing)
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
	return s.audit.Record(tx, v.as(user.Name), "factor.add", user.Name, factor.Kind+": "+factor.Name)
}

// RemoveFactor removes one of the person's own. The recovery codes go with the last.
func (s *Service) RemoveFactor(ctx context.Context, v Visitor, id string) error {
	return s.changeFactors(ctx, v, func(tx *store.Tx, existing store.Factors) error {
		devices := append(existing.Of(store.TOTP), existing.Of(store.Passkey)...)
		i := slices.IndexFunc(devices, func(factor *store.Factor) bool { return factor.ID == id })
		if i < 0 {
			return refusal.NotFound("You have no such factor.")
		}
		if devices[i].Kind == store.Passkey && len(existing.Of(store.Passkey)) == 1 && v.Login.User.SignIn.Passkey {
			return refusal.Conflict("That passkey is your only way to sign in. Add another first.")
		}
		gone := devices[i : i+1]
		if len(devices) == 1 {
			gone = existing
		}
		if err := tx.Factors().Delete(gone...); err != nil {
			return err
		}
		return s.audit.Record(tx, v.as(v.Login.User.Name), "factor.remove", v.Login.User.Name, devices[i].Kind+": "+devices[i].Name)
	})
}

// RenewRecoveryCodes replaces the person's recovery codes. Seen, if given, is the
// [RecoveryVersion] that their page showed, so that a reload does not replace them again.
func (s *Service) RenewRecoveryCodes(ctx context.Context, v Visitor, seen string) (codes []string, err error) {
	err = s.changeFactors(ctx, v, func(tx *store.Tx, existing store.Factors) (err error) {
		if len(existing) == 0 {
			return refusal.Conflict("Recovery codes stand in for a second factor. Add one first.")
		}
		if seen != "" && seen != RecoveryVersion(existing) {
			return refusal.Conflict(
				"Your recovery codes have changed since that page was opened, so nothing was done. The last ones that you were shown still work.",
			)
		}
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
	return codes, s.audit.Record(tx, v.as(user.Name), "factor.recovery-renewed", user.Name, "")
}

// RecoveryVersion changes whenever the recovery codes among some factors do.
func RecoveryVersion(factors store.Factors) string {
	var ids []string
	for _, code := range factors.Of(store.Recovery) {
		ids = append(ids, code.ID)
	}
	slices.Sort(ids)
	return directory.Version(ids)
}
