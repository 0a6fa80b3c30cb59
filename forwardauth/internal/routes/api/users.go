package api

import (
	"context"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type link struct {
	URL string `json:"url"`
}

func (a *API) userEndpoints() []endpoint {
	ofOne := []endpoint{
		{route: "GET /api/users/{name}", summary: "Read a user", handler: get(a.readUser)},
		{route: "PUT /api/users/{name}", summary: "Create a user", status: http.StatusCreated, handler: with(a.createUser)},
		{route: "POST /api/users/{name}", summary: "Change the given fields of a user", handler: with(a.updateUser)},
		{route: "DELETE /api/users/{name}", summary: "Remove a user", handler: remover(directory.UserName, a.directory.DeleteUser)},
		{route: "DELETE /api/users/{name}/sessions", summary: "Sign a user out everywhere", handler: do(byName(a.directory.SignOutEverywhere))},
		{route: "DELETE /api/users/{name}/factors", summary: "Reset a user's second factors", handler: do(byName(a.directory.ResetFactors))},
		{
			route:   "POST /api/users/{name}/password-link",
			summary: "Make a one-time link to set a password",
			status:  http.StatusCreated,
			handler: get(a.passwordLink),
		},
		{
			route:   "POST /api/users/{name}/invitation",
			summary: "Invite a user who has no way to sign in",
			status:  http.StatusCreated,
			handler: get(a.invite),
		},
		{route: "DELETE /api/users/{name}/invitation", summary: "Withdraw an invitation", handler: do(byName(a.directory.WithdrawInvitation))},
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
	return handler{in: byName.in, out: byName.out, serve: func(c *call) (any, error) {
		name, err := c.userName(c.PathValue(part))
		if err != nil {
			return nil, err
		}
		c.SetPathValue(part, name)
		return byName.serve(c)
	}}
}

// userName returns the name of the user meant, who must be the caller unless that is an admin.
func (c *call) userName(nameOrID string) (string, error) {
	folded := policy.Fold(nameOrID)
	switch {
	case c.isAdmin:
		return c.api.directory.NameFor(c.Context(), nameOrID)
	case folded == c.caller.Name || folded == c.caller.UserID:
		return c.Actor().Name, nil
	}
	return "", refusal.Forbidden("Only an admin may name another user.")
}

// byName adapts an operation on the thing that the path names.
func byName(operation func(context.Context, audit.Actor, directory.Ref) error) func(*call) error {
	return func(c *call) error { return operation(c.Context(), c.Actor(), c.ref("name")) }
}

type userList struct {
	list[directory.UserView]
	// Ahead shows, on a partial first page, the likeliest matches of the later ones.
	Ahead []directory.UserView `json:"ahead,omitempty"`
}

func (a *API) listUsers(c *call) (users userList, err error) {
	users.list, err = searchOf(c, func(page store.Page) (store.Found[*store.User], error) {
		query := store.UserQuery{Page: page, Search: c.query("q")}
		found, err := a.directory.SearchUsers(c.Context(), query)
		if err != nil {
			return found, err
		}
		query.Limit--
		ahead, err := a.directory.UsersAhead(c.Context(), query, found.StoppedAt)
		for _, user := range ahead {
			users.Ahead = append(users.Ahead, directory.ViewUser(user))
		}
		return found, err
	}, func(user *store.User) (directory.UserView, string, error) {
		return directory.ViewUser(user), user.Name, nil
	})
	return users, err
}

func (a *API) readUser(c *call) (directory.UserView, error) {
	return c.viewUser(a.directory.User(c.Context(), c.PathValue("name")))
}

func (c *call) viewUser(user *store.User, err error) (directory.UserView, error) {
	if err != nil {
		return directory.UserView{}, err
	}
	c.tag(directory.UserVersion(user))
	return directory.ViewUser(user), nil
}

type warnedUser struct {
	directory.UserView
	warned
}

func (a *API) createUser(c *call, change directory.UserChange) (made warnedUser, err error) {
	if made.UserView, err = c.viewUser(a.directory.CreateUser(c.Context(), c.Actor(), c.PathValue("name"), change)); err == nil {
		made.warned, err = c.warnIfNew(directory.Create, directory.UserName(made.Name))
	}
	return made, err
}

func (a *API) updateUser(c *call, change directory.UserChange) (saved warnedUser, err error) {
	if saved.UserView, err = c.viewUser(a.directory.UpdateUser(c.Context(), c.Actor(), c.ref("name"), change)); err != nil {
		return saved, err
	}
	warnings, err := a.directory.UserWarnings(c.Context(), saved.Name)
	saved.warned = c.warn(warnings)
	return saved, err
}

func (a *API) passwordLink(c *call) (made link, err error) {
	made.URL, err = a.directory.PasswordLink(c.Context(), c.Actor(), c.ref("name"))
	return made, err
}

func (a *API) invite(c *call) (directory.Invitation, error) {
	return a.directory.Invite(c.Context(), c.Actor(), directory.Change, c.ref("name"), directory.UserChange{})
}
