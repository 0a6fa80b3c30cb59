package directory

import (
	"context"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Sessions reads and ends sessions, those of offline grants too. Where a method
// takes an ownerID that is not empty, the session must be that user's.
type Sessions struct {
	*backend
}

// Get finds a session and its user.
func (s *Sessions) Get(ctx context.Context, ownerID, id string) (*store.Session, *store.User, error) {
	return findSession(s.store.Read(ctx), ownerID, id)
}

func findSession(r *store.Reader, ownerID, id string) (*store.Session, *store.User, error) {
	session, err := r.Sessions().ByID(id)
	if err != nil {
		return nil, nil, explainMissing(err, "session", id)
	}
	owner, err := readOwner(r, session.UserID, ownerID)
	if err != nil {
		return nil, nil, explainMissing(err, "session", id)
	}
	return session, owner, nil
}

// readOwner reads the user of a record. Another user's record counts as missing, so that its id reveals nothing.
func readOwner(r *store.Reader, userID, expectedID string) (*store.User, error) {
	if expectedID != "" && expectedID != userID {
		return nil, store.ErrNotFound
	}
	return r.Users().ByID(userID)
}

// List returns a page of one user's unexpired sessions by id, or of everyone's if userID is empty.
func (s *Sessions) List(ctx context.Context, userID string, page store.Page) ([]*store.Session, error) {
	return s.store.ReadForSearch(ctx).Sessions().List(userID, s.env.Now(), page)
}

// End ends one session.
func (s *Sessions) End(ctx context.Context, request Request, ownerID, id string) (Result, error) {
	seen, _, err := findSession(s.store.Read(ctx), ownerID, id)
	if err != nil {
		return Result{}, err
	}
	change := func(tx *store.Tx) error {
		session, owner, err := findSession(tx.Reader, ownerID, id)
		if err != nil {
			return err
		}
		if err := s.sessions.End(tx, session); err != nil {
			return err
		}
		detail := session.Address
		if session.Offline() {
			detail = "offline access of " + session.App
		}
		return s.audit.Record(tx, request.Actor, "session.end", owner.Name, detail)
	}
	return s.run(ctx, request, operation{scope: store.UserScope(seen.UserID), change: change})
}

// EndAll ends all of a user's sessions. Their API tokens stay.
func (s *Sessions) EndAll(ctx context.Context, request Request, ref Ref) (Result, error) {
	change := func(tx *store.Tx, user *store.User) error {
		if err := s.sessions.EndAll(tx, user.ID); err != nil {
			return err
		}
		return s.audit.Record(tx, request.Actor, "logout.everywhere", user.Name, "")
	}
	result, err := s.runOnUser(ctx, request, userOperation{user: ref, change: change})
	return result.Result, err
}
