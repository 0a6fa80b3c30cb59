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

// verified is the answer of /verify. It is stored without its token.
type verified struct {
	ServiceToken string   `json:"serviceToken,omitempty"`
	Username     string   `json:"username"`
	UserID       string   `json:"userId"`
	Valid        validity `json:"valid"`
}

func (s *Service) describe(grant *store.Grant, login *session.Login) *verified {
	return &verified{
		Username: login.User.Name,
		UserID:   login.UserID,
		Valid:    validBetween(s.env.Now(), login.Capped(grant.ExpiresAt), "reverify"),
	}
}

func (s *Service) verify(ctx context.Context, app *registry.App, request call) (any, error) {
	if (request.LoginToken == "") == (request.ServiceToken == "") {
		return nil, refusal.Invalid(`Send either "loginToken" or "serviceToken".`)
	}
	if request.ServiceToken != "" {
		return s.extend(ctx, app, request.ServiceToken)
	}
	// Look first: a client that polls should not queue for a lock.
	_, seen, err := s.signedIn(s.store.Read(ctx), app, request)
	if err != nil {
		return nil, err
	}
	var answer verified
	return &answer, s.store.UpdateIn(ctx, store.OfUser(seen.UserID), func(tx *store.Tx) error {
		ticket, login, err := s.signedIn(tx.Reader, app, request)
		if err == nil && ticket.Verified == nil {
			err = s.redeem(tx, ticketID(request.LoginToken), &ticket, login)
		}
		if err == nil {
			answer = *ticket.Verified
			answer.ServiceToken = s.sessions.ServiceToken(ticket.GrantID)
		}
		return err
	})
}

// signedIn returns a login token's ticket once someone has signed in to it.
func (s *Service) signedIn(r *store.Reader, app *registry.App, request call) (Ticket, *session.Login, error) {
	ticket, err := tickets.Get(r, ticketID(request.LoginToken), s.env.Now())
	switch {
	case err != nil && !errors.Is(err, store.ErrNotFound):
		return ticket, nil, err
	case err != nil || ticket.App != app.Name || !s.env.Now().Before(ticket.NotAfter):
		return ticket, nil, refused{"loginToken": expired}
	// Without the proof, the holder of the token is not the one who signed in.
	case ticket.SessionID == "" || ticket.ProofHash != "" && !token.Equal(ticket.ProofHash, token.Hash(request.LoginProof)):
		return ticket, nil, refused{"loginToken": pending}
	}
	login, err := s.sessions.Find(r, ticket.SessionID)
	if err == nil {
		login.Address = ticket.Address
		login.AsOf(ticket.Strength)
	}
	if err == nil && ticket.GrantID != "" {
		_, _, err = s.sessions.FindGrant(r, store.ServiceGrant, ticket.GrantID)
	}
	if errors.Is(err, session.ErrEnded) || err == nil && !s.sessions.Admits(store.Client{App: app.Name}, login) {
		err = refused{"loginToken": loggedOut}
	}
	return ticket, login, err
}

func (s *Service) redeem(tx *store.Tx, id string, ticket *Ticket, login *session.Login) error {
	grant, err := s.sessions.Grant(
		tx,
		login,
		store.Grant{Kind: store.ServiceGrant, App: ticket.App, ExpiresAt: s.env.Now().Add(serviceTokenLifetime)},
	)
	if err != nil {
		return err
	}
	ticket.GrantID = grant.ID
	ticket.Verified = s.describe(grant, login)
	ticket.NotAfter = s.env.Now().Add(finalRenewal)
	return errors.Join(
		s.save(tx, id, *ticket),
		s.audit.Record(tx, audit.At(login.User.Name, login.Address), "login.app", ticket.App, "service login"),
	)
}

// extend writes at most once a second for a token, however often it is asked:
// the wire's times show nothing finer.
func (s *Service) extend(ctx context.Context, app *registry.App, serviceToken string) (*verified, error) {
	grant, login, err := s.liveGrant(s.store.Read(ctx), app, serviceToken)
	if err == nil && s.env.Now().Unix() != grant.RenewedAt.Unix() {
		err = s.store.UpdateIn(ctx, store.OfUser(grant.UserID), func(tx *store.Tx) (err error) {
			if grant, login, err = s.liveGrant(tx.Reader, app, serviceToken); err != nil {
				return err
			}
			now := s.env.Now()
			grant.RenewedAt = now
			grant.ExpiresAt = now.Add(min(serviceTokenLifetime, login.ExpiresAt.Sub(now)))
			return tx.Grants().Save(grant)
		})
	}
	if err != nil {
		return nil, err
	}
	s.sessions.Touch(login)
	return s.describe(grant, login), nil
}

func (s *Service) liveGrant(r *store.Reader, app *registry.App, serviceToken string) (*store.Grant, *session.Login, error) {
	grant, _, err := s.sessions.GrantFor(r, store.ServiceGrant, store.Client{App: app.Name}, serviceToken)
	if errors.Is(err, session.ErrEnded) || err == nil && !s.env.Now().Before(grant.ExpiresAt) {
		err = refused{"serviceToken": expired}
	}
	if err != nil {
		return nil, nil, err
	}
	login, err := s.sessions.LoginOf(r, grant)
	if errors.Is(err, session.ErrEnded) {
		err = refused{"serviceToken": loggedOut}
	}
	return grant, login, err
}
