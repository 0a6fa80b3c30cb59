package directory

import (
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// SelfService is what people can do with their own account. The portal gets only this service, so it cannot change a user or a rule.
type SelfService struct {
	*backend
	services *Services
}

// HasUsers reports whether there is any user.
func (s *SelfService) HasUsers(ctx context.Context) (bool, error) {
	return s.store.Read(ctx).Users().Exist()
}

// HoldingsOf is [Credentials.Of].
func (s *SelfService) HoldingsOf(ctx context.Context, userID string) (Holdings, error) {
	return s.services.Credentials.Of(ctx, userID)
}

// Factors lists a user's second factors.
func (s *SelfService) Factors(ctx context.Context, userID string) (store.Factors, error) {
	return s.store.Read(ctx).Factors().OfUser(userID)
}

// CreateToken returns the record of a new API token, and its secret.
func (s *SelfService) CreateToken(ctx context.Context, by audit.Actor, owner Ref, spec TokenSpec) (*store.APIToken, string, error) {
	result, err := s.services.Tokens.Create(ctx, Request{Actor: by}, owner, spec)
	return result.Token, result.Secret, err
}

// RevokeToken deletes one of a user's API tokens.
func (s *SelfService) RevokeToken(ctx context.Context, by audit.Actor, ownerID string, ref Ref) error {
	_, err := s.services.Tokens.Revoke(ctx, Request{Actor: by}, ownerID, ref)
	return err
}

// EndSession ends one of a user's sessions.
func (s *SelfService) EndSession(ctx context.Context, by audit.Actor, ownerID, id string) error {
	_, err := s.services.Sessions.End(ctx, Request{Actor: by}, ownerID, id)
	return err
}

// SignOutEverywhere ends all of a user's sessions.
func (s *SelfService) SignOutEverywhere(ctx context.Context, by audit.Actor, user Ref) error {
	_, err := s.services.Sessions.EndAll(ctx, Request{Actor: by}, user)
	return err
}

// EndOtherSessions ends all of a user's sessions but one, offline grants included. Their API tokens stay.
func (s *SelfService) EndOtherSessions(ctx context.Context, by audit.Actor, ref Ref, keptID string) error {
	change := func(tx *store.Tx, user *store.User) error {
		if _, _, err := findSession(tx.Reader, user.ID, keptID); err != nil {
			return err
		}
		sessions, err := tx.Sessions().OfUser(user.ID)
		if err != nil {
			return err
		}
		others := slices.DeleteFunc(sessions, func(session *store.Session) bool { return session.ID == keptID })
		if err := s.sessions.End(tx, others...); err != nil {
			return err
		}
		return s.audit.Record(tx, by, "session.end", user.Name, "all other sessions")
	}
	_, err := s.runOnUser(ctx, Request{Actor: by}, userOperation{user: ref, change: change})
	return err
}

// MCPGrant is an MCP client to which a person has consented.
type MCPGrant struct {
	store.MCPClient
	Grant *store.Grant
}

// MCPGrantsOf lists the MCP grants that were made in some sessions, the most recently renewed first.
func (s *SelfService) MCPGrantsOf(ctx context.Context, sessions []*store.Session) ([]MCPGrant, error) {
	if !s.env.Snapshot().HasMCP() {
		return nil, nil
	}
	grants, err := s.store.Read(ctx).Grants().OfSessions(sessions)
	if err != nil {
		return nil, err
	}
	var held []MCPGrant
	for _, grant := range grants {
		if grant.Client().IsMCP() && grant.Active(s.env.Now()) {
			held = append(held, MCPGrant{MCPClient: grant.MCP, Grant: grant})
		}
	}
	return held, nil
}

// EndMCPGrant disconnects one of a user's MCP clients.
func (s *SelfService) EndMCPGrant(ctx context.Context, by audit.Actor, ownerID, id string) error {
	return s.updateIn(ctx, store.UserScope(ownerID), func(tx *store.Tx) error {
		grants, err := tx.Grants().OfUser(ownerID, store.OAuthGrant)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(grants, func(grant *store.Grant) bool { return grant.ID == id && grant.Client().IsMCP() })
		if i < 0 {
			return errMissing("MCP client", id)
		}
		grant := grants[i]
		if err := tx.Grants().End([]*store.Grant{grant}); err != nil {
			return err
		}
		return s.audit.Record(tx, by, "grant.end", by.Name, grant.Client().String())
	})
}

// AskForAccess files a request for access. A person can have one open request for each host.
func (s *SelfService) AskForAccess(
	ctx context.Context,
	by audit.Actor,
	user *store.User,
	method string,
	target weburl.URL,
	note string,
) error {
	request, err := s.services.Requests.newRequest(by, user, method, target, note)
	if err != nil {
		return err
	}
	return s.updateIn(ctx, store.UserScope(user.ID), func(tx *store.Tx) error {
		return s.services.Requests.add(tx, by, user, request)
	})
}

// RequestsOf lists what a person has asked for and still lacks: requests that wait, and those that were lately declined.
func (s *SelfService) RequestsOf(ctx context.Context, user *store.User) ([]*store.AccessRequest, error) {
	requests, err := s.store.Read(ctx).AccessRequests().List(user.ID, maxRequestsKept)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(requests, func(request *store.AccessRequest) bool {
		site, verdict := s.services.Requests.decideAgain(request, user)
		return site == nil || admits(verdict) || !request.ExpiresAt.After(s.env.Now())
	}), nil
}
