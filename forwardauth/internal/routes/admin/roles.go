package admin

import (
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	rolesPage = page.New(templates, "roles")
	rolePage  = page.New(templates, "role")
)

type roleRow struct {
	Name        string
	Permissions []string
	Fixed       bool
}

func (p Pages) roleRoutes() map[string]web.Handler {
	list := screen(p.listRoles)
	one := screen(p.showRole)
	save := func(v *web.Visit, mode directory.Mode, ref directory.Ref) (string, error) {
		return pathTo("roles", ref.Name), p.directory.SaveRole(v.Context(), v.Actor(), mode, ref, web.Words(v.Field("permissions")))
	}
	return map[string]web.Handler{
		"GET /admin/roles":         list.get,
		"POST /admin/roles":        list.post("added", func(v *web.Visit) (string, error) { return save(v, directory.Create, typed(v, "name")) }),
		"GET /admin/roles/{name}":  one.get,
		"POST /admin/roles/{name}": one.post("saved", func(v *web.Visit) (string, error) { return save(v, directory.Change, shown(v)) }),
		"POST /admin/roles/{name}/former-holders": list.post("saved", func(v *web.Visit) (string, error) {
			_, err := p.directory.SettleFormerRole(v.Context(), v.Actor(), v.PathValue("name"), v.Checked("give_back"))
			return "/admin/roles", err
		}),
		"POST /admin/roles/{name}/holders": one.post("saved", func(v *web.Visit) (string, error) {
			return pathTo("roles", v.PathValue("name")), p.directory.GiveRole(v.Context(), v.Actor(), shown(v), v.Field("user"), v.Field("until"))
		}),
		"POST /admin/roles/{name}/holders/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return pathTo("roles", v.PathValue("name")), p.directory.TakeRole(v.Context(), v.Actor(), shown(v), v.Field("user"))
		}),
		"POST /admin/roles/{name}/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return "/admin/roles", p.directory.DeleteRole(v.Context(), v.Actor(), shown(v))
		}),
	}
}

func (p Pages) listRoles(v *web.Visit, after error) error {
	roles := p.env.Snapshot().Roles
	names, next := cutNamed(v, slices.Sorted(maps.Keys(roles)), func(name string) string { return name })
	rows := make([]roleRow, len(names))
	for i, name := range names {
		rows[i] = roleRow{Name: name, Permissions: roles[name], Fixed: p.directory.RoleIsFixed(name)}
	}
	former, err := p.directory.FormerRoles(v.Context())
	if err != nil {
		return err
	}
	return show(v, after, rolesPage, "roles", "Roles", data{"Roles": rows, "Former": former, "Next": next})
}

func (p Pages) showRole(v *web.Visit, after error) error {
	name := v.PathValue("name")
	permissions, err := p.directory.Permissions(name)
	if err != nil {
		return err
	}
	version := directory.RoleVersion(permissions)
	if v.PostForm.Has("permissions") {
		permissions = web.Words(v.Field("permissions"))
	}
	users, next, err := p.findUsers(v, policy.Role, name)
	if err != nil {
		return err
	}
	return p.showNamed(v, after, rolePage, "roles", name, directory.RoleName(name), data{
		"Role": roleRow{
			Name:        name,
			Permissions: permissions,
			Fixed:       p.directory.RoleIsFixed(name),
		},
		"Users":   users,
		"Next":    next,
		"Path":    pathTo("roles", name),
		"Version": version,
		"Ends":    endsOf(users, policy.Role, name),
		"Denied":  p.directory.IfGrantsOnly(name, nil),
		"Opens":   opening(p.directory.Reach().OpenedBy(directory.RoleName(name))),
	})
}
