package api

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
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
		{route: "PUT " + path + "/{name}", summary: "Create one " + noun, status: http.StatusCreated, handler: t.save(directory.Create)},
		{route: "POST " + path + "/{name}", summary: "Change one " + noun, handler: t.save(directory.Change)},
		{
			route:   "DELETE " + path + "/{name}",
			summary: "Remove one " + noun + ", and the roles bound within it",
			handler: action(t.remove, noContent),
		},
		{route: "GET " + path + "/{name}/members", summary: "List members", query: searchable, handler: get(t.members)},
		{
			route:   "PUT " + path + "/{name}/members/{user}",
			summary: "Add a member, or set their roles within",
			handler: orUserID("user", t.setMember()),
		},
		{
			route:   "DELETE " + path + "/{name}/members/{user}",
			summary: "Remove a member",
			handler: orUserID("user", action(t.removeMember, noContent)),
		},
	}
}

func (t teams) view(c *call, record *store.Team) (team, error) {
	members, err := t.directory.Teams.CountMembers(c.Context(), t.kind, record.Name)
	return team{Name: record.Name, Description: record.Description, Members: members}, err
}

func (t teams) list(c *call) (list[team], error) {
	return searchOf(c, func(page store.Page) (store.SearchResult[*store.Team], error) {
		return t.directory.Teams.Search(c.Context(), t.kind, c.query("q"), page)
	}, func(record *store.Team) (team, string, error) {
		view, err := t.view(c, record)
		return view, record.Name, err
	})
}

func (t teams) read(c *call) (team, error) {
	record, err := t.directory.Teams.Get(c.Context(), t.kind, c.PathValue("name"))
	if err != nil {
		return team{}, err
	}
	c.setETag(directory.Version(record))
	return t.view(c, record)
}

func (t teams) respondWithTeam(c *call, result directory.Result) (team, error) {
	view, err := t.read(c)
	view.Warnings = result.Warnings
	return view, err
}

func (t teams) save(mode directory.Mode) handler {
	save := func(c *call, request directory.Request, given teamChange) (directory.Result, error) {
		return t.directory.Teams.Save(c.Context(), request, mode, t.kind, c.ref("name"), given.Description)
	}
	return change(save, t.respondWithTeam)
}

func (t teams) remove(c *call, request directory.Request) (directory.Result, error) {
	return t.directory.Teams.Delete(c.Context(), request, t.kind, c.ref("name"))
}

func (t teams) members(c *call) (list[member], error) {
	name := c.PathValue("name")
	return searchOf(c, func(page store.Page) (store.SearchResult[*store.User], error) {
		if _, err := t.directory.Teams.Get(c.Context(), t.kind, name); err != nil {
			return store.SearchResult[*store.User]{}, err
		}
		return t.directory.Users.Search(c.Context(), store.UserQuery{Page: page, Search: c.query("q"), Kind: t.kind, Name: name})
	}, func(user *store.User) (member, string, error) {
		return member{User: user.Name, Roles: directory.RolesWithin(user, t.kind, name)}, user.Name, nil
	})
}

// memberResult is the result of setting a member, with the member as they were set.
type memberResult struct {
	directory.Result
	member member
}

func (t teams) setMember() handler {
	set := func(c *call, request directory.Request, given memberChange) (memberResult, error) {
		added := member{User: c.PathValue("user"), Roles: append([]string{}, given.Roles...)}
		result, err := t.directory.Teams.SetMember(c.Context(), request, directory.Member{
			Kind:  t.kind,
			Team:  c.ref("name"),
			User:  added.User,
			Roles: added.Roles,
			Until: given.Until,
		})
		return memberResult{Result: result, member: added}, err
	}
	return change(set, func(_ *call, result memberResult) (member, error) { return result.member, nil })
}

func (t teams) removeMember(c *call, request directory.Request) (directory.Result, error) {
	return t.directory.Teams.RemoveMember(c.Context(), request, t.kind, c.ref("name"), c.PathValue("user"))
}
