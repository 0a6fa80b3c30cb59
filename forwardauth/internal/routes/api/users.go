package api

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type link struct {
	URL string `json:"url"`
}

type renameRequest struct {
	Name string `json:"name"`
}

type userList struct {
	list[directory.UserView]
	// Ahead shows, on a partial first page, the likeliest matches of the later pages.
	Ahead []directory.UserView `json:"ahead,omitempty"`
}

type warnedUser struct {
	directory.UserView
	warned
}

func (a *API) userEndpoints() []endpoint {
	credentials := a.directory.Credentials
	ofOne := []endpoint{
		{route: "GET /api/users/{name}", summary: "Read a user", handler: get(a.readUser)},
		{route: "PUT /api/users/{name}", summary: "Create a user", status: http.StatusCreated, handler: change(a.createUser, respondWithUser)},
		{route: "POST /api/users/{name}", summary: "Change the given fields of a user", handler: change(a.updateUser, respondWithUser)},
		{route: "DELETE /api/users/{name}", summary: "Remove a user", handler: action(onNamed(a.directory.Users.Delete), noContent)},
		{
			route:   "POST /api/users/{name}/rename",
			summary: "Rename a user, in the stored rules too, and end their sessions",
			handler: change(a.renameUser, respondWithUser),
		},
		{
			route:   "DELETE /api/users/{name}/sessions",
			summary: "Sign a user out everywhere",
			handler: action(onNamed(a.directory.Sessions.EndAll), noContent),
		},
		{
			route:   "DELETE /api/users/{name}/factors",
			summary: "Reset a user's second factors",
			handler: action(onNamed(credentials.ResetFactors), noContent),
		},
		{
			route:   "POST /api/users/{name}/password-link",
			summary: "Make a one-time link to set a password",
			status:  http.StatusCreated,
			handler: action(onNamed(credentials.PasswordLink), respondWithLink),
		},
		{
			route:   "POST /api/users/{name}/invitation",
			summary: "Invite a user who has no way to sign in",
			status:  http.StatusCreated,
			handler: action(a.invite, respondWithInvitation),
		},
		{
			route:   "DELETE /api/users/{name}/invitation",
			summary: "Withdraw an invitation",
			handler: action(onNamed(credentials.WithdrawInvitation), noContent),
		},
	}
	endpoints := []endpoint{{route: "GET /api/users", summary: "List users", query: searchable, handler: get(a.listUsers)}}
	for _, e := range ofOne {
		e.handler = orUserID("name", e.handler)
		endpoints = append(endpoints, e)
	}
	return endpoints
}

// orUserID lets an id stand for the user's name in a part of the path.
func orUserID(part string, byName handler) handler {
	wrapped := byName
	wrapped.serve = func(c *call) (any, error) {
		name, err := c.userName(c.PathValue(part))
		if err != nil {
			return nil, err
		}
		c.SetPathValue(part, name)
		return byName.serve(c)
	}
	return wrapped
}

// userName resolves a user's name or id to their name. Only an admin may name another user.
func (c *call) userName(nameOrID string) (string, error) {
	folded := policy.Fold(nameOrID)
	switch {
	case c.isAdmin:
		return c.api.directory.Users.ResolveName(c.Context(), nameOrID)
	case folded == c.caller.Name || folded == c.caller.UserID:
		return c.Actor().Name, nil
	default:
		return "", refusal.Forbidden("Only an admin may name another user.")
	}
}

func (a *API) listUsers(c *call) (userList, error) {
	var likeliest []directory.UserView
	fetch := func(page store.Page) (store.SearchResult[*store.User], error) {
		query := store.UserQuery{Page: page, Search: c.query("q")}
		found, err := a.directory.Users.Search(c.Context(), query)
		if err != nil {
			return found, err
		}
		query.Limit-- // searchOf asked for one more than a page holds
		ahead, err := a.directory.Users.SearchAhead(c.Context(), query, found.StoppedAt)
		for _, user := range ahead {
			likeliest = append(likeliest, directory.ViewUser(user))
		}
		return found, err
	}
	users, err := searchOf(c, fetch, func(user *store.User) (directory.UserView, string, error) {
		return directory.ViewUser(user), user.Name, nil
	})
	return userList{list: users, Ahead: likeliest}, err
}

func (a *API) readUser(c *call) (directory.UserView, error) {
	user, err := a.directory.Users.Get(c.Context(), c.PathValue("name"))
	if err != nil {
		return directory.UserView{}, err
	}
	c.setETag(directory.UserVersion(user))
	return directory.ViewUser(user), nil
}

func respondWithUser(c *call, result directory.UserResult) (warnedUser, error) {
	c.setETag(directory.UserVersion(result.User))
	return warnedUser{UserView: directory.ViewUser(result.User), warned: warned{Warnings: result.Warnings}}, nil
}

func (a *API) createUser(c *call, request directory.Request, given directory.UserChange) (directory.UserResult, error) {
	return a.directory.Users.Create(c.Context(), request, c.PathValue("name"), given)
}

func (a *API) updateUser(c *call, request directory.Request, given directory.UserChange) (directory.UserResult, error) {
	return a.directory.Users.Update(c.Context(), request, c.ref("name"), given)
}

func (a *API) renameUser(c *call, request directory.Request, given renameRequest) (directory.UserResult, error) {
	return a.directory.Users.Rename(c.Context(), request, c.ref("name"), given.Name)
}

func (a *API) invite(c *call, request directory.Request) (directory.LinkResult, error) {
	return a.directory.Credentials.Invite(c.Context(), request, directory.Change, c.ref("name"), directory.UserChange{})
}

func respondWithInvitation(_ *call, result directory.LinkResult) (directory.Invitation, error) {
	return result.Invitation, nil
}

func respondWithLink(_ *call, result directory.LinkResult) (link, error) {
	return link{URL: result.URL}, nil
}
