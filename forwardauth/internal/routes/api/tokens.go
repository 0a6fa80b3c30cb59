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
			handler: change(a.createToken, respondWithNewToken),
		},
		{route: "GET /api/tokens/{id}", summary: "Read an API token's record", access: owners, handler: get(a.readToken)},
		{
			route:   "POST /api/tokens/{id}",
			summary: "Change the given fields of an API token",
			access:  owners,
			handler: change(a.updateToken, a.respondWithToken),
		},
		{route: "DELETE /api/tokens/{id}", summary: "Revoke an API token", access: owners, handler: action(a.revokeToken, noContent)},
	}
}

// selectUser returns the id of the user whose records are to be listed. It is empty if an admin names nobody.
func (c *call) selectUser(nameOrID string) (string, error) {
	if nameOrID == "" {
		return c.ownerID(), nil
	}
	name, err := c.userName(nameOrID)
	if err != nil {
		return "", err
	}
	user, err := c.api.directory.Users.Get(c.Context(), name)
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
		name, err := c.api.directory.Users.NameOf(c.Context(), userID)
		return view(record, name), id, err
	})
}

func (a *API) listTokens(c *call) (list[directory.TokenView], error) {
	return listOwned(c, a.directory.Tokens.List, func(t *store.APIToken) (string, string) { return t.ID, t.UserID }, directory.ViewToken)
}

// newTokenResult is the result of creating a token, with the name of its owner.
type newTokenResult struct {
	directory.TokenResult
	owner string
}

func (a *API) createToken(c *call, request directory.Request, given newTokenRequest) (newTokenResult, error) {
	owner := request.Actor.Name
	if given.User != "" {
		var err error
		owner, err = c.userName(given.User)
		if err != nil {
			return newTokenResult{}, err
		}
	}
	result, err := a.directory.Tokens.Create(c.Context(), request, directory.Named(owner), given.TokenSpec)
	return newTokenResult{TokenResult: result, owner: owner}, err
}

func respondWithNewToken(_ *call, result newTokenResult) (newToken, error) {
	return newToken{TokenView: directory.ViewToken(result.Token, result.owner), Token: result.Secret}, nil
}

func (a *API) readToken(c *call) (directory.TokenView, error) {
	record, owner, err := a.directory.Tokens.Get(c.Context(), c.ownerID(), c.PathValue("id"))
	if err != nil {
		return directory.TokenView{}, err
	}
	c.setETag(directory.TokenVersion(record))
	return directory.ViewToken(record, owner.Name), nil
}

func (a *API) updateToken(c *call, request directory.Request, spec directory.TokenSpec) (directory.Result, error) {
	return a.directory.Tokens.Update(c.Context(), request, c.ownerID(), c.ref("id"), spec)
}

func (a *API) respondWithToken(c *call, _ directory.Result) (directory.TokenView, error) {
	return a.readToken(c)
}

func (a *API) revokeToken(c *call, request directory.Request) (directory.Result, error) {
	return a.directory.Tokens.Revoke(c.Context(), request, c.ownerID(), c.ref("id"))
}
