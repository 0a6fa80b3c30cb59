package directory

import (
	"errors"
	"math"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// forever is what adminUntil returns for a role that has no end.
const forever = math.MaxInt64

// adminUntil returns when a user's role admin ends, in Unix seconds. It is 0 for a user without the role.
func adminUntil(user *store.User) int64 {
	for _, m := range user.Memberships {
		if m.Kind != policy.Role || m.Name != config.AdminRole {
			continue
		}
		if m.EndsAt.IsZero() {
			return forever
		}
		return m.EndsAt.Unix()
	}
	return 0
}

func isLastingAdmin(user *store.User) bool {
	return session.IsAdmin(user) && adminUntil(user) == forever
}

func keepAnAdmin(tx *store.Tx, leaving *store.User) error {
	if !isLastingAdmin(leaving) {
		return nil
	}
	tx.RequireScope(store.GlobalScope)
	others, err := tx.Memberships().RoleHeldByOthers(config.AdminRole, leaving.ID)
	if err != nil {
		return err
	}
	if !others {
		return refusal.Conflict("%s is the last admin. Make someone else an admin first.", leaving.Name)
	}
	return nil
}

// gainsAdmin reports whether a change gives the role, prolongs it, or lets its holder sign in.
func gainsAdmin(before, after *store.User) bool {
	return adminUntil(after) > adminUntil(before) || session.IsAdmin(after) && !session.IsAdmin(before)
}

// checkTransferOfControl checks who may make a change that gives someone a new way into an account, or makes an admin.
func (b *backend) checkTransferOfControl(tx *store.Tx, by audit.Actor, before, after *store.User) error {
	newAddress := after.Email != before.Email || after.EmailSource != before.EmailSource || after.Domain != before.Domain
	newWayIn := after.PasswordHash != before.PasswordHash || after.Active() && !before.Active()
	if gainsAdmin(before, after) || newAddress || newWayIn {
		if err := checkNotOutlasted(tx.Reader, by, adminUntil(after)); err != nil {
			return err
		}
	}
	// A browser that was left open must not yield a way in that outlasts its session.
	// Changes made through a link or a provider login have no session, and were authorised earlier.
	existed := before.Version > 0
	if by.Credential.SessionID != "" && (gainsAdmin(before, after) || newAddress && existed) {
		return b.permit(tx, by, privilege.TransferControl)
	}
	return nil
}

// permitCredentialFor checks who may make a password, a link or a token for a user, or reset their factors.
func (b *backend) permitCredentialFor(tx *store.Tx, by audit.Actor, user *store.User) error {
	if err := b.permit(tx, by, privilege.MakeCredential); err != nil {
		return err
	}
	return checkNotOutlasted(tx.Reader, by, adminUntil(user))
}

// checkNotOutlasted refuses an admin whose own role ends before a time in Unix seconds. With
// an account or a credential that stays an admin's until then, they could keep the role.
func checkNotOutlasted(r *store.Reader, by audit.Actor, until int64) error {
	if until == 0 || by.Credential.UserID == "" {
		return nil
	}
	actor, err := r.Users().ByID(by.Credential.UserID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if actor == nil || adminUntil(actor) < until {
		return refusal.Forbidden("Your role admin has an end, and this could let you keep it for longer. Ask an admin whose role lasts longer.")
	}
	return nil
}
