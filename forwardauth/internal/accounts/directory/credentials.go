package directory

import (
	"context"
	"errors"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/link"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Credentials shows how a user can sign in, and lets an admin give them a new way in: an invitation, a password link or a reset of factors.
type Credentials struct {
	*backend
	accounts *Accounts
}

// LinkResult is the result of making an invitation or a password link.
type LinkResult struct {
	Result
	Invitation
}

// Holdings is everything by which one user can get in, beside a password.
type Holdings struct {
	Sessions []*store.Session // logins that have not ended
	Offline  []*store.Session // the sessions of offline grants
	Tokens   []*store.APIToken
	Factors  store.Factors
	Links    []*store.Identity
	// AwaitedBy is the provider that made the account over SCIM, until its first login.
	AwaitedBy string
}

// Of returns a user's holdings.
func (s *Credentials) Of(ctx context.Context, userID string) (Holdings, error) {
	r := s.store.Read(ctx)
	var held Holdings
	sessions, err := s.sessions.ActiveSessions(r, userID)
	if err != nil {
		return held, err
	}
	for _, session := range sessions {
		if session.Offline() {
			held.Offline = append(held.Offline, session)
		} else {
			held.Sessions = append(held.Sessions, session)
		}
	}
	if held.Tokens, err = r.APITokens().OfUser(userID); err != nil {
		return held, err
	}
	if held.Factors, err = r.Factors().OfUser(userID); err != nil {
		return held, err
	}
	if held.Links, err = r.Identities().OfUser(userID); err != nil {
		return held, err
	}
	record, err := r.SCIM().User(userID)
	if errors.Is(err, store.ErrNotFound) {
		return held, nil
	}
	if err != nil {
		return held, err
	}
	if record.AwaitsLogin {
		held.AwaitedBy = record.Provider
	}
	return held, nil
}

// FactorKinds returns, by user id, the kinds of second factor that some users have.
func (s *Credentials) FactorKinds(ctx context.Context, users []*store.User) (map[string][]string, error) {
	ids := make([]string, len(users))
	for i, user := range users {
		ids[i] = user.ID
	}
	kinds := map[string][]string{}
	for _, kind := range []string{store.Passkey, store.TOTP} {
		holders, err := s.store.ReadForSearch(ctx).Factors().HoldersAmong(kind, ids)
		if err != nil {
			return nil, err
		}
		for _, id := range holders {
			kinds[id] = append(kinds[id], kind)
		}
	}
	return kinds, nil
}

// PasswordLink returns a one-time link that sets a user's password, in place of any earlier link.
func (s *Credentials) PasswordLink(ctx context.Context, request Request, ref Ref) (LinkResult, error) {
	by := request.Actor
	var made Invitation
	change := func(tx *store.Tx, user *store.User) error {
		err := s.permitCredentialFor(tx, by, user)
		if err != nil {
			return err
		}
		if !s.env.Settings.PasswordsOn() || user.Service || user.Disabled || user.SCIMBlock != store.NotBlocked {
			return refusal.Conflict("%s cannot sign in with a password.", user.Name)
		}
		if err := bumpVersion(tx, user); err != nil {
			return err
		}
		made.URL, err = s.issueLink(tx, by, store.PasswordLink, user)
		if err != nil {
			return err
		}
		return s.audit.Record(tx, by, "user.password-link", user.Name, "")
	}
	result, err := s.runOnUser(ctx, request, userOperation{user: ref, change: change})
	if err != nil {
		return LinkResult{}, err
	}
	return newLinkResult(request, result.Result, made), nil
}

func newLinkResult(request Request, result Result, made Invitation) LinkResult {
	if request.DryRun {
		return LinkResult{Result: result}
	}
	return LinkResult{Result: result, Invitation: made}
}

// bumpVersion gives a user a new version. A reload of the page that shows a link is then refused, and does not replace the link.
func bumpVersion(tx *store.Tx, user *store.User) error {
	return tx.Users().Save(user, user)
}

// issueLink makes a link that depends on the admin who asks for it. One from the command line has no issuer.
func (s *Credentials) issueLink(tx *store.Tx, by audit.Actor, purpose store.LinkPurpose, user *store.User) (string, error) {
	request := link.Request{Purpose: purpose, User: user}
	if by.Credential.UserID == "" {
		return link.Issue(tx, s.env, request)
	}
	// The credential was checked before this update began. An admin who has lost the
	// role since then would leave a link that nothing deletes.
	issuer, err := tx.Users().ByID(by.Credential.UserID)
	if err != nil {
		return "", explainMissing(err, "user", by.Name)
	}
	if !link.MayIssue(issuer) {
		return "", refusal.Forbidden("This needs the role admin. You are signed in as %s, who is not an admin.", issuer.Name)
	}
	request.Issuer = link.Issuer{UserID: issuer.ID, AdminUntil: adminRoleEnd(issuer)}
	return link.Issue(tx, s.env, request)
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

// ResetFactors removes a user's second factors, and ends the sessions that a lost device may hold.
func (s *Credentials) ResetFactors(ctx context.Context, request Request, ref Ref) (Result, error) {
	by := request.Actor
	change := func(tx *store.Tx, user *store.User) error {
		if err := s.permitCredentialFor(tx, by, user); err != nil {
			return err
		}
		factors, err := tx.Factors().OfUser(user.ID)
		if err != nil {
			return err
		}
		if err := tx.Factors().Delete(factors...); err != nil {
			return err
		}
		if err := s.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
		err = s.accounts.EditUser(tx, by, user, func(user *store.User) error {
			user.SignIn.Passkey = false
			return nil
		})
		if err != nil {
			return err
		}
		if len(factors) > 0 {
			if err := s.notices.Alert(tx, user, "", notify.FactorsChanged); err != nil {
				return err
			}
		}
		return s.audit.Record(tx, by, "factor.reset", user.Name, "")
	}
	result, err := s.runOnUser(ctx, request, userOperation{user: ref, change: change})
	return result.Result, err
}
