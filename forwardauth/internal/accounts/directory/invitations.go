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

// Invitation is a link with which a person takes up an account.
type Invitation struct {
	URL string `json:"url"`
	// MailedTo is the address to which a running server also sends the link, if any.
	MailedTo string `json:"mailed_to,omitempty"`
}

// Invite creates or changes a user, as mode says, and invites them in place of any earlier invitation.
func (s *Credentials) Invite(ctx context.Context, request Request, mode Mode, ref Ref, change UserChange) (LinkResult, error) {
	by := request.Actor
	edit, err := s.accounts.prepareFor(ctx, by, change)
	if err != nil {
		return LinkResult{}, err
	}
	var made Invitation
	result, err := s.run(ctx, request, operation{
		change: func(tx *store.Tx) error {
			if err := s.permit(tx, by, privilege.MakeCredential); err != nil {
				return err
			}
			user, err := s.saveInvitee(tx, by, mode, ref, edit)
			if err != nil {
				return err
			}
			made, err = s.invite(tx, by, user)
			return err
		},
		warnings: func(after inspector) ([]string, error) { return after.inherited(UserName(ref.Name)) },
	})
	if err != nil {
		return LinkResult{}, err
	}
	return newLinkResult(request, result, made), nil
}

func (s *Credentials) saveInvitee(tx *store.Tx, by audit.Actor, mode Mode, ref Ref, edit Edit) (*store.User, error) {
	if mode == Create {
		return s.accounts.AddUser(tx, by, ref.Name, edit)
	}
	user, err := findUser(tx.Reader, ref.Name)
	if err != nil {
		return nil, err
	}
	if err := ref.check("user", UserVersion(user)); err != nil {
		return nil, err
	}
	if err := s.accounts.EditUser(tx, by, user, edit); err != nil {
		return nil, err
	}
	return user, bumpVersion(tx, user)
}

func (s *Credentials) invite(tx *store.Tx, by audit.Actor, user *store.User) (Invitation, error) {
	if !isUnused(user) {
		return Invitation{}, refusal.Conflict("%s cannot be invited: the account has a way to sign in already, or may not sign in.", user.Name)
	}
	if err := checkNotOutlasted(tx.Reader, by, adminUntil(user)); err != nil {
		return Invitation{}, err
	}
	if err := s.accounts.EditUser(tx, by, user, endClaim); err != nil {
		return Invitation{}, err
	}
	address, err := s.issueLink(tx, by, store.InvitationLink, user)
	if err != nil {
		return Invitation{}, err
	}
	made := Invitation{URL: address}
	if s.notices.CanEmail() {
		made.MailedTo = user.Email
	}
	if err := s.notices.QueueEmail(tx, user.Email, user.Name, "", invitationLetter, made.URL); err != nil {
		return Invitation{}, err
	}
	return made, s.audit.Record(tx, by, "user.invite", user.Name, made.MailedTo)
}

// WithdrawInvitation ends a user's invitation. The account stays, and no provider's login can claim it.
func (s *Credentials) WithdrawInvitation(ctx context.Context, request Request, ref Ref) (Result, error) {
	change := func(tx *store.Tx, user *store.User) error {
		if err := tx.Links().DeleteOfUserFor(user.ID, store.InvitationLink); err != nil {
			return err
		}
		if err := s.accounts.EditUser(tx, request.Actor, user, endClaim); err != nil {
			return err
		}
		return s.audit.Record(tx, request.Actor, "user.uninvite", user.Name, "")
	}
	result, err := s.runOnUser(ctx, request, userOperation{user: ref, change: change})
	return result.Result, err
}

// InvitedUntil returns when a user's invitation expires, or the zero time if none is open, and whether they can be invited.
func (s *Credentials) InvitedUntil(ctx context.Context, user *store.User) (until time.Time, possible bool, err error) {
	if !isUnused(user) {
		return time.Time{}, false, nil
	}
	until, err = s.store.Read(ctx).Links().LastExpiry(user.ID, store.InvitationLink)
	return until, true, err
}

var invitationLetter = notify.Email{
	Subject: language.Phrase("You are invited"),
	Text:    language.Phrase("An account named %s is waiting for you. Open this link within 7 days to choose how you sign in."),
}

// endClaim makes an open invitation the only ground on which a provider's login can take the account by its email.
func endClaim(user *store.User) error {
	user.SignIn.AwaitsProviderLink = false
	return nil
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

func inviteeOf(invitation *link.Link) (*store.User, error) {
	if !isUnused(invitation.User) {
		return nil, link.ErrInvalidInvitation
	}
	return invitation.User, nil
}

func isUnused(user *store.User) bool {
	return !user.SignIn.Established() && session.CanSignIn(user) == nil
}
