package admin

import (
	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	teamsPage = page.New(templates, "teams")
	teamPage  = page.New(templates, "team")
)

// teamPages serves groups or organisations, which differ in name only.
type teamPages struct {
	Pages
	kind    string
	section string
}

func (t teamPages) routes() map[string]web.Handler {
	list := screen(t.list)
	one := screen(t.showOne)
	base := "/admin/" + t.section
	return map[string]web.Handler{
		"GET " + base:                             list.get,
		"POST " + base:                            list.post(t.save(directory.Create), toCreated(t.section), "added"),
		"GET " + base + "/{name}":                 one.get,
		"POST " + base + "/{name}":                one.post(t.save(directory.Change), toShown(t.section), "saved"),
		"POST " + base + "/{name}/remove":         one.post(t.remove, toList(t.section), "removed"),
		"POST " + base + "/{name}/members":        one.post(t.setMember, toShown(t.section), "saved"),
		"POST " + base + "/{name}/members/remove": one.post(t.removeMember, toShown(t.section), "removed"),
	}
}

func (t teamPages) save(mode directory.Mode) operation {
	return func(v *web.Visit, request directory.Request) (directory.Result, error) {
		return t.directory.Teams.Save(v.Context(), request, mode, t.kind, subjectOf(v, mode, "name"), new(v.Field("description")))
	}
}

func (t teamPages) remove(v *web.Visit, request directory.Request) (directory.Result, error) {
	return t.directory.Teams.Delete(v.Context(), request, t.kind, shown(v))
}

func (t teamPages) setMember(v *web.Visit, request directory.Request) (directory.Result, error) {
	return t.directory.Teams.SetMember(v.Context(), request, directory.Member{
		Kind:  t.kind,
		Team:  shown(v),
		User:  v.Field("user"),
		Roles: web.Words(v.Field("roles")),
		Until: v.Field("until"),
	})
}

func (t teamPages) removeMember(v *web.Visit, request directory.Request) (directory.Result, error) {
	return t.directory.Teams.RemoveMember(v.Context(), request, t.kind, shown(v), v.Field("user"))
}

func (t teamPages) list(v *web.Visit, after outcome) error {
	found, err := t.directory.Teams.Search(v.Context(), t.kind, v.Field("q"), requestedPage(v))
	if err != nil {
		return err
	}
	teams, next := paginateFound(v, found, func(team *store.Team) string { return team.Name })
	members := make([]int, len(teams))
	for i, team := range teams {
		members[i], err = t.directory.Teams.CountMembers(v.Context(), t.kind, team.Name)
		if err != nil {
			return err
		}
	}
	noun := directory.TeamNoun(t.kind)
	content := data{"Teams": teams, "Members": members, "Next": next, "Noun": noun, "Path": "/admin/" + t.section}
	return show(v, after, view{template: teamsPage, section: t.section, title: capitalise(noun) + "s", content: content})
}

func (t teamPages) showOne(v *web.Visit, after outcome) error {
	team, err := t.directory.Teams.Get(v.Context(), t.kind, v.PathValue("name"))
	if err != nil {
		return err
	}
	users, next, err := t.findUsers(v, t.kind, team.Name)
	if err != nil {
		return err
	}
	roles := make([][]string, len(users))
	for i, user := range users {
		roles[i] = directory.RolesWithin(user, t.kind, team.Name)
	}
	name := registry.Name{Kind: t.kind, Value: team.Name}
	content := data{
		"Team":    team,
		"Users":   users,
		"Roles":   roles,
		"Ends":    endsOf(users, t.kind, team.Name),
		"Next":    next,
		"Noun":    directory.TeamNoun(t.kind),
		"Path":    pathTo(t.section, team.Name),
		"Version": directory.Version(team),
		"Opens":   openingData(t.directory.Access.Report().OpenedBy(name)),
	}
	return t.showRecord(v, after, name, view{template: teamPage, section: t.section, title: team.Name, content: content})
}
