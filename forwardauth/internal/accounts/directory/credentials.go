package directory

import (
	"context"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// PasswordLink returns a one-time link to set a user's password, in place of any earlier one.
func (d *Directory) PasswordLink(ctx context.Context, by audit.Actor, ref Ref) (string, error) {
	var address string
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		err := d.permitCredentialFor(tx, by, user)
		if err != nil {
			return err
		}
		if !d.env.Settings.PasswordsOn() || user.Service || user.Disabled || user.SCIMBlock != store.NotBlocked {
			return refusal.Conflict("%s cannot sign in with a password.", user.Name)
		}
		if err := outdateForms(tx, user); err != nil {
			return err
		}
		address, err = d.issueLink(tx, by, store.PasswordLink, user)
		if err != nil {
			return err
		}
		return d.audit.Record(tx, by, "user.password-link", user.Name, "")
	})
	if err != nil {
		return "", err
	}
	return address, nil
}

// issueLink makes a link that depends on the admin who asks for it. One from the command line has no issuer.
func (d *Directory) issueLink(tx *store.Tx, by audit.Actor, purpose store.LinkPurpose, user *store.User) (string, error) {
	request := link.Request{Purpose: purpose, User: user}
	if by.Credential.UserID == "" {
		return link.Issue(tx, d.env, request)
	}
	// The credential was checked before this update began. An admin who has lost the
	// role since then would leave a link that nothing deletes.
	issuer, err := tx.Users().ByID(by.Credential.UserID)
	if err != nil {
		return "", found(err, "user", by.Name)
	}
	if !link.MayIssue(issuer) {
		return "", refusal.Forbidden("This needs the role admin. You are signed in as %s, who is not an admin.", issuer.Name)
	}
	request.Issuer = link.Issuer{UserID: issuer.ID, AdminUntil: adminRoleEnd(issuer)}
	return link.Issue(tx, d.env, request)
}

// adminRoleEnd returns when an admin's role ends, or the zero time if it has no end.
func adminRoleEnd(admin *store.User) time.Time {
	until := adminUntil(admin)
	if until == forever {
		return time.Time{}
	}
	return time.Unix(until, 0)
}

// endLinksAfterEdit deletes the links that depend on something that an edit took away.
func endLinksAfterEdit(tx *store.Tx, before, user *store.User) error {
	if user.Email != before.Email {
		if err := link.EndMailed(tx, user.ID); err != nil {
			return err
		}
	}
	if user.SignIn.Established() && !before.SignIn.Established() {
		if err := tx.Links().DeleteOfUserFor(user.ID, store.InvitationLink); err != nil {
			return err
		}
	}
	switch {
	case !link.MayIssue(before):
		return nil
	case !link.MayIssue(user):
		return tx.Links().DeleteIssuedBy(user.ID)
	case adminUntil(user) < adminUntil(before):
		// A role runs out without an edit, so the links must expire by themselves.
		return tx.Links().ShortenIssuedBy(user.ID, adminRoleEnd(user))
	default:
		return nil
	}
}

// endLinksAfterRemoval deletes the links that a removed user issued. It also deletes
// the setup links, which would work again if this was the only user.
func endLinksAfterRemoval(tx *store.Tx, user *store.User) error {
	if err := tx.Links().DeleteIssuedBy(user.ID); err != nil {
		return err
	}
	return tx.Links().DeleteAllFor(store.SetupLink)
}

// permit refuses an act that the actor may not do. That rests on their own session,
// which must not end before the update does.
func (d *Directory) permit(tx *store.Tx, by audit.Actor, act privilege.Act) error {
	if by.Credential.SessionID != "" {
		tx.Needs(store.OfUser(by.Credential.UserID))
	}
	return d.sessions.PermitIn(tx.Reader, by.Credential, act)
}

// SignOutEverywhere ends all of a user's sessions. Their API tokens stay.
func (d *Directory) SignOutEverywhere(ctx context.Context, by audit.Actor, ref Ref) error {
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		if err := d.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "logout.everywhere", user.Name, "")
	})
	return err
}

// EndOtherSessions ends all of a user's sessions but one, offline grants included. Their API tokens stay.
func (d *Directory) EndOtherSessions(ctx context.Context, by audit.Actor, ref Ref, keptID string) error {
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		if _, _, err := d.findSession(tx.Reader, user.ID, keptID); err != nil {
			return err
		}
		sessions, err := tx.Sessions().OfUser(user.ID)
		if err != nil {
			return err
		}
		others := slices.DeleteFunc(sessions, func(s *store.Session) bool { return s.ID == keptID })
		if err := d.sessions.End(tx, others...); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "session.end", user.Name, "all other sessions")
	})
	return err
}

// EndSession ends one session, which may be an offline grant's. Given an ownerID, it must be that user's.
func (d *Directory) EndSession(ctx context.Context, by audit.Actor, ownerID, id string) error {
	seen, _, err := d.findSession(d.store.Read(ctx), ownerID, id)
	if err != nil {
		return err
	}
	return d.updateIn(ctx, store.OfUser(seen.UserID), func(tx *store.Tx) error {
		s, owner, err := d.findSession(tx.Reader, ownerID, id)
		if err == nil {
			err = d.sessions.End(tx, s)
		}
		if err != nil {
			return err
		}
		detail := s.Address
		if s.Offline() {
			detail = "offline access of " + s.App
		}
		return d.audit.Record(tx, by, "session.end", owner.Name, detail)
	})
}

// findSession finds a session and its user. Given an ownerID, it must be that user's.
func (d *Directory) findSession(r *store.Reader, ownerID, id string) (*store.Session, *store.User, error) {
	s, err := r.Sessions().ByID(id)
	if err != nil {
		return nil, nil, found(err, "session", id)
	}
	owner, err := ownedBy(r, s.UserID, ownerID)
	return s, owner, found(err, "session", id)
}

// ownedBy answers for another's record as for a missing one.
func ownedBy(r *store.Reader, userID, ownerID string) (*store.User, error) {
	if ownerID != "" && ownerID != userID {
		return nil, store.ErrNotFound
	}
	return r.Users().ByID(userID)
}

// ResetFactors removes a user's second factors, and ends the sessions that a
// lost device may hold.
func (d *Directory) ResetFactors(ctx context.Context, by audit.Actor, ref Ref) error {
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		if err := d.permitCredentialFor(tx, by, user); err != nil {
			return err
		}
		factors, err := tx.Factors().OfUser(user.ID)
		if err != nil {
			return err
		}
		if err := tx.Factors().Delete(factors...); err != nil {
			return err
		}
		if err := d.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
		err = d.EditUser(tx, by, user, func(user *store.User) error {
			user.SignIn.Passkey = false
			return nil
		})
		if err != nil {
			return err
		}
		if len(factors) > 0 {
			if err := d.notices.Alert(tx, user, "", notify.FactorsChanged); err != nil {
				return err
			}
		}
		return d.audit.Record(tx, by, "factor.reset", user.Name, "")
	})
	return err
}
