package servicelogin

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// verifyResponse is the response of /verify. A ticket stores it without the service token.
type verifyResponse struct {
	ServiceToken string   `json:"serviceToken,omitempty"`
	Username     string   `json:"username"`
	UserID       string   `json:"userId"`
	Valid        validity `json:"valid"`
}

func (s *Service) describe(grant *store.Grant, login *session.Login) *verifyResponse {
	return &verifyResponse{
		Username: login.User.Name,
		UserID:   login.UserID,
		Valid:    validBetween(s.env.Now(), login.Capped(grant.ExpiresAt), "reverify"),
	}
}

// verify exchanges a login token for a service token, or extends a service token.
func (s *Service) verify(ctx context.Context, app *registry.App, request requestBody) (any, error) {
	switch {
	case request.LoginToken != "" && request.ServiceToken == "":
		return s.exchangeLoginToken(ctx, app, request)
	case request.ServiceToken != "" && request.LoginToken == "":
		return s.extendServiceToken(ctx, app, request.ServiceToken)
	default:
		return nil, refusal.Invalid(`Send either "loginToken" or "serviceToken".`)
	}
}

func (s *Service) exchangeLoginToken(ctx context.Context, app *registry.App, request requestBody) (*verifyResponse, error) {
	// Check without a lock first, so that a client that polls does not wait for one.
	_, unlocked, err := s.findCompleted(s.store.Read(ctx), app, request)
	if err != nil {
		return nil, err
	}
	var response verifyResponse
	err = s.store.UpdateIn(ctx, store.UserScope(unlocked.UserID), func(tx *store.Tx) error {
		ticket, login, err := s.findCompleted(tx.Reader, app, request)
		if err != nil {
			return err
		}
		if ticket.Verified == nil {
			if err := s.redeem(tx, ticketID(request.LoginToken), ticket, login); err != nil {
				return err
			}
		}
		response = *ticket.Verified
		response.ServiceToken = s.sessions.ServiceToken(ticket.GrantID)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &response, nil
}

// findCompleted returns a login token's ticket and session, if a user has signed in and still has access.
func (s *Service) findCompleted(reader *store.Reader, app *registry.App, request requestBody) (*Ticket, *session.Login, error) {
	ticket, err := tickets.Get(reader, ticketID(request.LoginToken), s.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil, tokenError{"loginToken": expired}
	}
	if err != nil {
		return nil, nil, err
	}
	if ticket.App != app.Name || !s.env.Now().Before(ticket.NotAfter) {
		return nil, nil, tokenError{"loginToken": expired}
	}
	// Only the browser that signed in receives the proof. Without it, the login token may be somebody else's.
	lacksProof := ticket.ProofHash != "" && !token.Equal(ticket.ProofHash, token.Hash(request.LoginProof))
	if ticket.SessionID == "" || lacksProof {
		return nil, nil, tokenError{"loginToken": pending}
	}
	login, err := s.loginOf(reader, ticket)
	if errors.Is(err, session.ErrEnded) {
		return nil, nil, tokenError{"loginToken": loggedOut}
	}
	if err != nil {
		return nil, nil, err
	}
	return &ticket, login, nil
}

// loginOf returns the session of a completed ticket. It returns session.ErrEnded if the
// session or the ticket's grant has ended, or if the user may no longer use the app.
func (s *Service) loginOf(reader *store.Reader, ticket Ticket) (*session.Login, error) {
	login, err := s.sessions.Find(reader, ticket.SessionID)
	if err != nil {
		return nil, err
	}
	login.Address = ticket.Address
	login.RestoreStrength(ticket.Strength)
	if ticket.GrantID != "" {
		if _, _, err := s.sessions.FindGrant(reader, store.ServiceGrant, ticket.GrantID); err != nil {
			return nil, err
		}
	}
	if !s.sessions.Admits(store.Client{App: ticket.App}, login) {
		return nil, session.ErrEnded
	}
	return login, nil
}

// redeem creates the grant for a completed ticket, and stores the response so that the app can ask for it again.
func (s *Service) redeem(tx *store.Tx, id string, ticket *Ticket, login *session.Login) error {
	grant, err := s.sessions.Grant(tx, login, store.Grant{
		Kind:      store.ServiceGrant,
		App:       ticket.App,
		ExpiresAt: s.env.Now().Add(serviceTokenLifetime),
	})
	if err != nil {
		return err
	}
	ticket.GrantID = grant.ID
	ticket.Verified = s.describe(grant, login)
	ticket.NotAfter = s.env.Now().Add(verifyRetryWindow)
	if err := s.save(tx, id, *ticket); err != nil {
		return err
	}
	return s.audit.Record(tx, audit.UserAt(login.User.Name, login.Address), "login.app", ticket.App, "service login")
}

// extendServiceToken writes at most once a second for each token, however often it is
// called. The protocol's timestamps are in whole seconds, so a client sees no difference.
func (s *Service) extendServiceToken(ctx context.Context, app *registry.App, serviceToken string) (*verifyResponse, error) {
	grant, login, err := s.findActiveGrant(s.store.Read(ctx), app, serviceToken)
	if err != nil {
		return nil, err
	}
	if s.env.Now().Unix() != grant.RenewedAt.Unix() {
		err := s.store.UpdateIn(ctx, store.UserScope(grant.UserID), func(tx *store.Tx) error {
			var err error
			grant, login, err = s.findActiveGrant(tx.Reader, app, serviceToken)
			if err != nil {
				return err
			}
			now := s.env.Now()
			grant.RenewedAt = now
			grant.ExpiresAt = now.Add(min(serviceTokenLifetime, login.ExpiresAt.Sub(now)))
			return tx.Grants().Save(grant)
		})
		if err != nil {
			return nil, err
		}
	}
	s.sessions.Touch(login)
	return s.describe(grant, login), nil
}

func (s *Service) findActiveGrant(reader *store.Reader, app *registry.App, serviceToken string) (*store.Grant, *session.Login, error) {
	grant, _, err := s.sessions.GrantFor(reader, store.ServiceGrant, store.Client{App: app.Name}, serviceToken)
	if errors.Is(err, session.ErrEnded) {
		return nil, nil, tokenError{"serviceToken": expired}
	}
	if err != nil {
		return nil, nil, err
	}
	if !s.env.Now().Before(grant.ExpiresAt) {
		return nil, nil, tokenError{"serviceToken": expired}
	}
	login, err := s.sessions.LoginOf(reader, grant)
	if errors.Is(err, session.ErrEnded) {
		return nil, nil, tokenError{"serviceToken": loggedOut}
	}
	if err != nil {
		return nil, nil, err
	}
	return grant, login, nil
}
