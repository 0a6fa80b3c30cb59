package api

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type sessionView struct {
	ID           string    `json:"id"`
	User         string    `json:"user"`
	Address      string    `json:"address"`
	UserAgent    string    `json:"user_agent"`
	Provider     string    `json:"provider,omitempty"`
	OfflineApp   string    `json:"offline_app,omitempty"`
	SecondFactor bool      `json:"second_factor"`
	CreatedAt    time.Time `json:"created_at"`
	SeenAt       time.Time `json:"last_used_at"`
	ExpiresAt    time.Time `json:"expires_at"`
}

// sessionEndpoints has none that creates or changes a session, since only a sign-in makes one.
func (a *API) sessionEndpoints() []endpoint {
	return []endpoint{
		{route: "GET /api/sessions", summary: "List sessions", access: owners, query: byUser, handler: get(a.listSessions)},
		{route: "GET /api/sessions/{id}", summary: "Read a session", access: owners, handler: get(a.readSession)},
		{route: "DELETE /api/sessions/{id}", summary: "End a session", access: owners, handler: action(a.endSession, noContent)},
	}
}

func (a *API) viewSession(s *store.Session, user string) sessionView {
	return sessionView{
		ID:           s.ID,
		User:         user,
		Address:      s.Address,
		UserAgent:    s.UserAgent,
		Provider:     s.Provider,
		OfflineApp:   s.App,
		SecondFactor: s.SecondFactor,
		CreatedAt:    s.CreatedAt,
		SeenAt:       s.SeenAt,
		ExpiresAt:    s.EndsAt(a.env.Settings.Session.Idle.Value()),
	}
}

func (a *API) listSessions(c *call) (list[sessionView], error) {
	return listOwned(c, a.directory.Sessions.List, func(s *store.Session) (string, string) { return s.ID, s.UserID }, a.viewSession)
}

func (a *API) readSession(c *call) (sessionView, error) {
	s, owner, err := a.directory.Sessions.Get(c.Context(), c.ownerID(), c.PathValue("id"))
	if err != nil {
		return sessionView{}, err
	}
	return a.viewSession(s, owner.Name), nil
}

func (a *API) endSession(c *call, request directory.Request) (directory.Result, error) {
	return a.directory.Sessions.End(c.Context(), request, c.ownerID(), c.PathValue("id"))
}
