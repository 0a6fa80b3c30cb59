package directory

import (
	"context"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

var invitationLetter = notify.Letter{
	Subject: language.Phrase("You are invited"),
	Text:    language.Phrase("An account named %s is waiting for you. Open this link within 7 days to choose how you sign in."),
}

// Invitation is a link with which a person takes up an account.
type Invitation struct {
	URL string `json:"url"`
	// MailedTo is where a running server also sends it, if anywhere.
	MailedTo string `json:"mailed_to,omitempty"`
}

// Invite makes or changes a user, as mode allows, and invites them in place of any earlier invitation.
func (d *Directory) Invite(ctx context.Context, by audit.Actor, mode Mode, ref Ref, change UserChange) (made Invitation, err error) {
	edit, err := d.prepareFor(ctx, by, change)
	if err != nil {
		return made, err
	}
	err = d.update(ctx, func(tx *store.Tx) error {
		if err := d.permit(tx, by, privilege.MakeCredential); err != nil {
			return err
		}
		user, err := d.toInvite(tx, by, mode, ref, edit)
		if err != nil {
			return err
		}
		if !isUnused(user) {
			return refusal.Conflict("%s cannot be invited: the account has a way to sign in already, or may not sign in.", user.Name)
		}
		if err := checkNotOutlasted(tx.Reader, by, adminUntil(user)); err != nil {
			return err
		}
		if err := d.EditUser(tx, by, user, endClaim); err != nil {
			return err
		}
		made.URL, err = d.issueLink(tx, by, store.InvitationLink, user)
		if err != nil {
			return err
		}
		if d.notices.CanWrite() {
			made.MailedTo = user.Email
		}
		if err := d.notices.Write(tx, user.Email, user.Name, "", invitationLetter, made.URL); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "user.invite", user.Name, made.MailedTo)
	})
	if err != nil {
		return Invitation{}, err
	}
	return made, nil
}

func (d *Directory) toInvite(tx *store.Tx, by audit.Actor, mode Mode, ref Ref, edit Edit) (*store.User, error) {
	user, err := tx.Users().ByName(ref.Name)
	switch {
	case mode == Create:
		return d.AddUser(tx, by, ref.Name, edit)
	case err != nil:
		return nil, found(err, "user", ref.Name)
	}
	if err := ref.check("user", UserVersion(user)); err != nil {
		return nil, err
	}
	if err := d.EditUser(tx, by, user, edit); err != nil {
		return nil, err
	}
	return user, outdateForms(tx, user)
}

// endClaim makes an open invitation the only ground on which a provider's login can take the account by its email.
func endClaim(user *store.User) error {
	user.SignIn.Claim = false
	return nil
}

// outdateForms gives a user a new version, so that reloading the page that shows a link does not replace it.
func outdateForms(tx *store.Tx, user *store.User) error { return tx.Users().Save(user, user) }

// WithdrawInvitation ends a user's invitation. The account stays.
func (d *Directory) WithdrawInvitation(ctx context.Context, by audit.Actor, ref Ref) error {
	_, err := d.withUser(ctx, ref, func(tx *store.Tx, user *store.User) error {
		if err := tx.Links().DeleteOfUserFor(user.ID, store.InvitationLink); err != nil {
			return err
		}
		if err := d.EditUser(tx, by, user, endClaim); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "user.uninvite", user.Name, "")
	})
	return err
}

// InvitedUntil returns when a user's invitation expires, or the zero time, and whether they could have one.
func (d *Directory) InvitedUntil(ctx context.Context, user *store.User) (until time.Time, possible bool, err error) {
	if !isUnused(user) {
		return time.Time{}, false, nil
	}
	until, err = d.store.Read(ctx).Links().LastExpiry(user.ID, store.InvitationLink)
	return until, true, err
}

// Invited returns the user of an invitation, which counts only while nobody has a way into the account.
func Invited(r *store.Reader, secret string) (*store.User, error) {
	invitation, err := link.Find(r, secret, store.InvitationLink)
	if err != nil {
		return nil, err
	}
	return inviteeOf(invitation)
}

// TakeInvitation is [Invited] in the update that gives the account its way in.
func TakeInvitation(tx *store.Tx, secret string) (*store.User, error) {
	invitation, err := link.Use(tx, secret, store.InvitationLink)
	if err != nil {
		return nil, err
	}
	return inviteeOf(invitation)
}

func inviteeOf(invitation *link.Open) (*store.User, error) {
	if !isUnused(invitation.User) {
		return nil, link.ErrInvalidInvitation
	}
	return invitation.User, nil
}

func isUnused(user *store.User) bool {
	return !user.SignIn.Established() && session.CanSignIn(user) == nil
}
