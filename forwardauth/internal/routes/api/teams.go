package api

import (
	"context"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type team struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	Members     int    `json:"members"`
	warned
}

type teamChange struct {
	Description *string `json:"description,omitempty"`
}

type member struct {
	User string `json:"user"`
	// Roles hold within this team only.
	Roles []string `json:"roles"`
}

type memberChange struct {
	Roles []string `json:"roles,omitempty"`
	Until string   `json:"until,omitempty"`
}

// teams serves groups or organisations, which differ in name only.
type teams struct {
	*API
	kind string
}

func (a *API) teamEndpoints(kind, path string) []endpoint {
	t := teams{API: a, kind: kind}
	noun := directory.TeamNoun(kind)
	return []endpoint{
		{route: "GET " + path, summary: "List " + noun + "s", query: searchable, handler: get(t.list)},
		{route: "GET " + path + "/{name}", summary: "Read one " + noun, handler: get(t.read)},
		{route: "PUT " + path + "/{name}", summary: "Create one " + noun, status: http.StatusCreated, handler: with(t.save(directory.Create))},
		{route: "POST " + path + "/{name}", summary: "Change one " + noun, handler: with(t.save(directory.Change))},
		{
			route:   "DELETE " + path + "/{name}",
			summary: "Remove one " + noun + ", and the roles bound within it",
			handler: remover(t.named, t.remove),
		},
		{route: "GET " + path + "/{name}/members", summary: "List members", query: searchable, handler: get(t.members)},
		{
			route:   "PUT " + path + "/{name}/members/{user}",
			summary: "Add a member, or set their roles within",
			handler: orUserID("user", with(t.setMember)),
		},
		{route: "DELETE " + path + "/{name}/members/{user}", summary: "Remove a member", handler: orUserID("user", do(t.removeMember))},
	}
}

func (t teams) view(c *call, record *store.Team) (team, error) {
	members, err := t.directory.CountMembers(c.Context(), t.kind, record.Name)
	return team{Name: record.Name, Description: record.Description, Members: members, warned: warned{}}, err
}

func (t teams) list(c *call) (list[team], error) {
	return searchOf(c, func(page store.Page) (store.Found[*store.Team], error) {
		return t.directory.Teams(c.Context(), t.kind, c.query("q"), page)
	}, func(record *store.Team) (team, string, error) {
		view, err := t.view(c, record)
		return view, record.Name, err
	})
}

func (t teams) read(c *call) (team, error) {
	record, err := t.directory.Team(c.Context(), t.kind, c.PathValue("name"))
	if err != nil {
		return team{}, err
	}
	c.tag(directory.Version(record))
	return t.view(c, record)
}

func (t teams) save(mode directory.Mode) func(*call, teamChange) (team, error) {
	return func(c *call, change teamChange) (team, error) {
		if err := t.directory.SaveTeam(c.Context(), c.Actor(), mode, t.kind, c.ref("name"), change.Description); err != nil {
			return team{}, err
		}
		saved, err := t.read(c)
		if err == nil {
			saved.warned, err = c.warnIfNew(mode, t.named(saved.Name))
		}
		return saved, err
	}
}

func (t teams) named(name string) registry.Name { return registry.Name{Kind: t.kind, Value: name} }

func (t teams) remove(ctx context.Context, by audit.Actor, ref directory.Ref) error {
	return t.directory.DeleteTeam(ctx, by, t.kind, ref)
}

func (t teams) members(c *call) (list[member], error) {
	name := c.PathValue("name")
	return searchOf(c, func(page store.Page) (store.Found[*store.User], error) {
		if _, err := t.directory.Team(c.Context(), t.kind, name); err != nil {
			return store.Found[*store.User]{}, err
		}
		return t.directory.SearchUsers(c.Context(), store.UserQuery{Page: page, Search: c.query("q"), Kind: t.kind, Name: name})
	}, func(user *store.User) (member, string, error) {
		return member{User: user.Name, Roles: directory.RolesWithin(user, t.kind, name)}, user.Name, nil
	})
}

func (t teams) setMember(c *call, change memberChange) (member, error) {
	added := member{User: c.PathValue("user"), Roles: append([]string{}, change.Roles...)}
	return added, t.directory.SetMember(c.Context(), c.Actor(), t.kind, c.ref("name"), added.User, added.Roles, change.Until)
}

func (t teams) removeMember(c *call) error {
	return t.directory.RemoveMember(c.Context(), c.Actor(), t.kind, c.ref("name"), c.PathValue("user"))
}
