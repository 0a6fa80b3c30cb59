package api

import (
	"maps"
	"net/http"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
)

type role struct {
	Name        string   `json:"name"`
	Permissions []string `json:"permissions"`
	// ReadOnly marks what is built in or comes from the config file.
	ReadOnly bool `json:"read_only"`
	warned
}

type roleChange struct {
	Permissions []string `json:"permissions,omitempty"`
}

func (a *API) roleEndpoints() []endpoint {
	return []endpoint{
		{route: "GET /api/roles", summary: "List roles", query: searchable, handler: get(a.listRoles)},
		{route: "GET /api/roles/{name}", summary: "Read a role", handler: get(a.readRole)},
		{route: "PUT /api/roles/{name}", summary: "Create a role", status: http.StatusCreated, handler: a.saveRole(directory.Create)},
		{route: "POST /api/roles/{name}", summary: "Replace a role's permissions", handler: a.saveRole(directory.Change)},
		{
			route:   "DELETE /api/roles/{name}",
			summary: "Remove a role from everyone",
			handler: action(onNamed(a.directory.Roles.Delete), noContent),
		},
		{
			route:   "POST /api/roles/{name}/former-holders",
			summary: "Give a role to those who held it when it left the config file",
			handler: a.settleFormerRole(true),
		},
		{
			route:   "DELETE /api/roles/{name}/former-holders",
			summary: "Forget a role's former holders, whom deny rules then no longer stop",
			handler: a.settleFormerRole(false),
		},
	}
}

func (a *API) viewRole(name string, permissions []string) role {
	return role{Name: name, Permissions: append([]string{}, permissions...), ReadOnly: a.directory.Roles.IsFixed(name)}
}

func (a *API) listRoles(c *call) (list[role], error) {
	roles := a.env.Snapshot().Roles
	return listNamed(
		c,
		slices.Sorted(maps.Keys(roles)),
		func(name string) string { return name },
		func(name string) role { return a.viewRole(name, roles[name]) },
	)
}

func (a *API) readRole(c *call) (role, error) {
	return a.respondWithRole(c, directory.Result{})
}

func (a *API) respondWithRole(c *call, result directory.Result) (role, error) {
	name := c.PathValue("name")
	permissions, err := a.directory.Roles.Permissions(name)
	if err != nil {
		return role{}, err
	}
	c.setETag(directory.RoleVersion(permissions))
	view := a.viewRole(name, permissions)
	view.Warnings = result.Warnings
	return view, nil
}

func (a *API) saveRole(mode directory.Mode) handler {
	save := func(c *call, request directory.Request, given roleChange) (directory.Result, error) {
		return a.directory.Roles.Save(c.Context(), request, mode, c.ref("name"), given.Permissions)
	}
	return change(save, a.respondWithRole)
}

func (a *API) settleFormerRole(giveBack bool) handler {
	settle := func(c *call, request directory.Request) (directory.Result, error) {
		return a.directory.Roles.SettleFormer(c.Context(), request, c.PathValue("name"), giveBack)
	}
	return action(settle, noContent)
}
