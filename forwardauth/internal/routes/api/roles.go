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
		{route: "PUT /api/roles/{name}", summary: "Create a role", status: http.StatusCreated, handler: with(a.saveRole(directory.Create))},
		{route: "POST /api/roles/{name}", summary: "Replace a role's permissions", handler: with(a.saveRole(directory.Change))},
		{route: "DELETE /api/roles/{name}", summary: "Remove a role from everyone", handler: remover(directory.RoleName, a.directory.DeleteRole)},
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
	return role{Name: name, Permissions: append([]string{}, permissions...), ReadOnly: a.directory.RoleIsFixed(name), warned: warned{}}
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
	permissions, err := a.directory.Permissions(c.PathValue("name"))
	if err == nil {
		c.tag(directory.RoleVersion(permissions))
	}
	return a.viewRole(c.PathValue("name"), permissions), err
}

func (a *API) saveRole(mode directory.Mode) func(*call, roleChange) (role, error) {
	return func(c *call, change roleChange) (role, error) {
		name := c.PathValue("name")
		lifted := a.directory.IfGrantsOnly(name, change.Permissions)
		if err := a.directory.SaveRole(c.Context(), c.Actor(), mode, c.ref("name"), change.Permissions); err != nil {
			return role{}, err
		}
		saved, err := a.readRole(c)
		if err == nil && mode == directory.Change && change.Permissions != nil {
			saved.warned = c.warn(lifted)
		} else if err == nil {
			saved.warned, err = c.warnIfNew(mode, directory.RoleName(name))
		}
		return saved, err
	}
}

func (a *API) settleFormerRole(giveBack bool) handler {
	return do(func(c *call) error {
		warnings, err := a.directory.SettleFormerRole(c.Context(), c.Actor(), c.PathValue("name"), giveBack)
		c.warn(warnings)
		return err
	})
}
