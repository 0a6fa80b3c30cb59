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
	return map[string]web.Handler{
		"GET /admin/roles":                        list.get,
		"POST /admin/roles":                       list.post(p.saveRole(directory.Create), toCreated("roles"), "added"),
		"GET /admin/roles/{name}":                 one.get,
		"POST /admin/roles/{name}":                one.post(p.saveRole(directory.Change), toShown("roles"), "saved"),
		"POST /admin/roles/{name}/former-holders": list.post(p.settleFormerRole, toList("roles"), "saved"),
		"POST /admin/roles/{name}/holders":        one.post(p.giveRole, toShown("roles"), "saved"),
		"POST /admin/roles/{name}/holders/remove": one.post(p.takeRole, toShown("roles"), "removed"),
		"POST /admin/roles/{name}/remove":         one.post(onShown(p.directory.Roles.Delete), toList("roles"), "removed"),
	}
}

func (p Pages) saveRole(mode directory.Mode) operation {
	return func(v *web.Visit, request directory.Request) (directory.Result, error) {
		return p.directory.Roles.Save(v.Context(), request, mode, subjectOf(v, mode, "name"), web.Words(v.Field("permissions")))
	}
}

func (p Pages) settleFormerRole(v *web.Visit, request directory.Request) (directory.Result, error) {
	return p.directory.Roles.SettleFormer(v.Context(), request, v.PathValue("name"), v.Checked("give_back"))
}

func (p Pages) giveRole(v *web.Visit, request directory.Request) (directory.Result, error) {
	return p.directory.Roles.Give(v.Context(), request, shown(v), v.Field("user"), v.Field("until"))
}

func (p Pages) takeRole(v *web.Visit, request directory.Request) (directory.Result, error) {
	return p.directory.Roles.Take(v.Context(), request, shown(v), v.Field("user"))
}

func (p Pages) listRoles(v *web.Visit, after outcome) error {
	roles := p.env.Snapshot().Roles
	names, next := paginateNamed(v, slices.Sorted(maps.Keys(roles)), func(name string) string { return name })
	rows := make([]roleRow, len(names))
	for i, name := range names {
		rows[i] = roleRow{Name: name, Permissions: roles[name], Fixed: p.directory.Roles.IsFixed(name)}
	}
	former, err := p.directory.Roles.Former(v.Context())
	if err != nil {
		return err
	}
	content := data{"Roles": rows, "Former": former, "Next": next}
	return show(v, after, view{template: rolesPage, section: "roles", title: "Roles", content: content})
}

func (p Pages) showRole(v *web.Visit, after outcome) error {
	name := v.PathValue("name")
	permissions, err := p.directory.Roles.Permissions(name)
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
	content := data{
		"Role": roleRow{
			Name:        name,
			Permissions: permissions,
			Fixed:       p.directory.Roles.IsFixed(name),
		},
		"Users":   users,
		"Next":    next,
		"Path":    pathTo("roles", name),
		"Version": version,
		"Ends":    endsOf(users, policy.Role, name),
		"Denied":  p.directory.Warnings.IfRoleGrantsOnly(name, nil),
		"Opens":   openingData(p.directory.Access.Report().OpenedBy(directory.RoleName(name))),
	}
	return p.showRecord(v, after, directory.RoleName(name), view{template: rolePage, section: "roles", title: name, content: content})
}
