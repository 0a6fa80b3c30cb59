package admin

import (
	"strings"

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
	kind, section string
}

func (t teamPages) routes() map[string]web.Handler {
	list := screen(t.list)
	one := screen(t.showOne)
	base := "/admin/" + t.section
	save := func(v *web.Visit, mode directory.Mode, ref directory.Ref) (string, error) {
		return pathTo(t.section, ref.Name), t.directory.SaveTeam(v.Context(), v.Actor(), mode, t.kind, ref, new(v.Field("description")))
	}
	return map[string]web.Handler{
		"GET " + base:              list.get,
		"POST " + base:             list.post("added", func(v *web.Visit) (string, error) { return save(v, directory.Create, typed(v, "name")) }),
		"GET " + base + "/{name}":  one.get,
		"POST " + base + "/{name}": one.post("saved", func(v *web.Visit) (string, error) { return save(v, directory.Change, shown(v)) }),
		"POST " + base + "/{name}/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return base, t.directory.DeleteTeam(v.Context(), v.Actor(), t.kind, shown(v))
		}),
		"POST " + base + "/{name}/members": one.post("saved", func(v *web.Visit) (string, error) {
			return pathTo(
					t.section,
					v.PathValue("name"),
				), t.directory.SetMember(
					v.Context(),
					v.Actor(),
					t.kind,
					shown(v),
					v.Field("user"),
					web.Words(v.Field("roles")),
					v.Field("until"),
				)
		}),
		"POST " + base + "/{name}/members/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return pathTo(t.section, v.PathValue("name")), t.directory.RemoveMember(v.Context(), v.Actor(), t.kind, shown(v), v.Field("user"))
		}),
	}
}

func (t teamPages) list(v *web.Visit, after error) error {
	found, err := t.directory.Teams(v.Context(), t.kind, v.Field("q"), asked(v))
	teams, next := cutFound(v, found, func(team *store.Team) string { return team.Name })
	members := make([]int, len(teams))
	for i := 0; err == nil && i < len(teams); i++ {
		members[i], err = t.directory.CountMembers(v.Context(), t.kind, teams[i].Name)
	}
	if err != nil {
		return err
	}
	noun := directory.TeamNoun(t.kind)
	return show(v, after, teamsPage, t.section, strings.ToUpper(noun[:1])+noun[1:]+"s", data{
		"Teams": teams, "Members": members, "Next": next, "Noun": noun, "Path": "/admin/" + t.section,
	})
}

func (t teamPages) showOne(v *web.Visit, after error) error {
	team, err := t.directory.Team(v.Context(), t.kind, v.PathValue("name"))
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
	return t.showNamed(v, after, teamPage, t.section, team.Name, name, data{
		"Team":    team,
		"Users":   users,
		"Roles":   roles,
		"Ends":    endsOf(users, t.kind, team.Name),
		"Next":    next,
		"Noun":    directory.TeamNoun(t.kind),
		"Path":    pathTo(t.section, team.Name),
		"Version": directory.Version(team),
		"Opens":   opening(t.directory.Reach().OpenedBy(name)),
	})
}
