package api

import (
	"context"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

var byUser = []string{"user", "after", "limit"}

type newTokenRequest struct {
	// User defaults to the caller.
	User string `json:"user,omitempty"`
	directory.TokenSpec
}

type newToken struct {
	directory.TokenView
	Token string `json:"token"`
}

func (a *API) tokenEndpoints() []endpoint {
	return []endpoint{
		{route: "GET /api/tokens", summary: "List API tokens", access: owners, query: byUser, handler: get(a.listTokens)},
		{
			route:   "POST /api/tokens",
			summary: "Create an API token; it is shown this once",
			access:  owners,
			status:  http.StatusCreated,
			handler: with(a.createToken),
		},
		{route: "GET /api/tokens/{id}", summary: "Read an API token's record", access: owners, handler: get(a.readToken)},
		{route: "POST /api/tokens/{id}", summary: "Change the given fields of an API token", access: owners, handler: with(a.updateToken)},
		{route: "DELETE /api/tokens/{id}", summary: "Revoke an API token", access: owners, handler: do(a.revokeToken)},
	}
}

// selectUser returns the id of the user meant. With none, it is ownerID.
func (c *call) selectUser(nameOrID string) (string, error) {
	if nameOrID == "" {
		return c.ownerID(), nil
	}
	name, err := c.userName(nameOrID)
	if err != nil {
		return "", err
	}
	user, err := c.api.directory.User(c.Context(), name)
	if err != nil {
		return "", err
	}
	return user.ID, nil
}

// listOwned pages records that each belong to a user, and names that user in each.
func listOwned[Record, View any](c *call, fetch func(ctx context.Context, userID string, page store.Page) ([]Record, error),
	ids func(Record) (id, userID string), view func(Record, string) View,
) (list[View], error) {
	return listOf(c, func(page store.Page) ([]Record, error) {
		userID, err := c.selectUser(c.query("user"))
		if err != nil {
			return nil, err
		}
		return fetch(c.Context(), userID, page)
	}, func(record Record) (View, string, error) {
		id, userID := ids(record)
		name, err := c.api.directory.UserName(c.Context(), userID)
		return view(record, name), id, err
	})
}

func (a *API) listTokens(c *call) (list[directory.TokenView], error) {
	return listOwned(c, a.directory.Tokens, func(t *store.APIToken) (string, string) { return t.ID, t.UserID }, directory.ViewToken)
}

func (a *API) createToken(c *call, request newTokenRequest) (made newToken, err error) {
	name := c.Actor().Name
	if request.User != "" {
		if name, err = c.userName(request.User); err != nil {
			return made, err
		}
	}
	record, secret, err := a.directory.CreateToken(c.Context(), c.Actor(), directory.Named(name), request.TokenSpec)
	return newToken{TokenView: directory.ViewToken(record, name), Token: secret}, err
}

func (a *API) readToken(c *call) (directory.TokenView, error) {
	record, owner, err := a.directory.Token(c.Context(), c.ownerID(), c.PathValue("id"))
	if err != nil {
		return directory.TokenView{}, err
	}
	c.tag(directory.TokenVersion(record))
	return directory.ViewToken(record, owner.Name), nil
}

func (a *API) updateToken(c *call, spec directory.TokenSpec) (directory.TokenView, error) {
	if err := a.directory.UpdateToken(c.Context(), c.Actor(), c.ownerID(), c.ref("id"), spec); err != nil {
		return directory.TokenView{}, err
	}
	return a.readToken(c)
}

func (a *API) revokeToken(c *call) error {
	return a.directory.RevokeToken(c.Context(), c.Actor(), c.ownerID(), c.ref("id"))
}
