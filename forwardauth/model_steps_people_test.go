package forwardauth_test

import (
	"context"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on users, teams and roles.

// namesOfKind turns teams into a list of groups or of orgs.
func namesOfKind(kind string, teams []string) []string {
	names := []string{}
	for _, team := range teams {
		if name, found := strings.CutPrefix(team, kind+":"); found {
			names = append(names, name)
		}
	}
	return names
}

func checkbox(ticked bool) string {
	if ticked {
		return "on"
	}
	return ""
}

func onLines(list []string) string { return strings.Join(list, "\n") }

// someUser returns one who exists.
func (s *scenario) someUser() string {
	name := pick(s, "user", modelUsers...)
	if s.Users[name] == nil {
		name = pick(s, "user", localUsers...)
		if s.Users[name] == nil {
			s.saveUserNamed(name)
		}
	}
	return name
}

func (s *scenario) saveUser() { s.saveUserNamed(s.someUser()) }

func (s *scenario) drawUser(disabled bool) (teams []string, change forwardauth.UserChange) {
	teams = s.some("in", modelTeams...)
	roles := s.some("holds", sortedKeys(s.Roles)...)
	for i := range roles {
		if len(teams) > 0 && s.oneIn(3, "bound") {
			roles[i] += "@" + pick(s, "within", teams...)
		}
	}
	if s.oneIn(3, "admin") {
		roles = append(roles, "admin")
	}
	return teams, forwardauth.UserChange{Groups: namesOfKind("group", teams), Orgs: namesOfKind("org", teams), Roles: roles, Disabled: &disabled}
}

func (s *scenario) applyUser(name string, teams []string, change forwardauth.UserChange) {
	user := s.Users[name]
	// Naming a team that the user has only from a provider does not make it the admin's.
	user.Teams = slices.DeleteFunc(unionOf(teams), func(team string) bool {
		return user.keptByProvider(team) && !slices.Contains(user.Teams, team)
	})
	user.Roles = unionOf(change.Roles)
	user.Disabled = *change.Disabled
	s.edited(user)
	if user.Disabled {
		s.disable(name)
	}
}

func (s *scenario) saveUserNamed(name string) {
	record := adminRecord{"users", "user", name}
	user := s.Users[name]
	if user != nil && s.oneIn(4, "by command") {
		s.changeUserByCommand(name)
		return
	}
	teams, change := s.drawUser(user != nil && s.oneIn(8, "disabled"))
	body := Object{"groups": change.Groups, "orgs": change.Orgs, "roles": change.Roles, "disabled": change.Disabled}
	if user != nil {
		fields := []string{"groups", onLines(change.Groups), "orgs", onLines(change.Orgs), "roles", onLines(change.Roles), "disabled", checkbox(*change.Disabled)}
		if s.edit(record, []any{user.ID, unionOf(user.Teams), unionOf(user.Roles), user.Disabled}, adminChange{body: body, fields: fields}, false) {
			s.applyUser(name, teams, change)
		}
		return
	}
	email := pick(s, "email", append([]string{""}, modelEmails...)...)
	change.Email = &email
	body["email"] = email
	if s.oneIn(4, "by command") {
		s.say("add user %s by command: %s", name, JsonText(body))
		s.command(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.AddUser(ctx, name, change) })
	} else if _, byPage := s.create(record, adminChange{body: body}); byPage { // that form takes only the name
		s.operator(s.engine()).CallAPI("POST "+record.apiPath(), body).Expect(200)
	}
	s.Users[name] = &modelUser{ID: s.nextID()}
	s.applyUser(name, teams, change)
	s.assertEmail(s.Users[name], email)
	s.giveCheapPassword(name)
	s.signInAs(name)
}

func (s *scenario) changeUserByCommand(name string) {
	teams, change := s.drawUser(s.oneIn(6, "disabled"))
	s.say("change user %s by command to %s", name, JsonText(change))
	s.command(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.ChangeUser(ctx, name, change) })
	s.applyUser(name, teams, change)
}

func (s *scenario) removeUser() {
	name := s.someUser()
	if s.oneIn(3, "by command") {
		s.say("remove user %s by command", name)
		s.command(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.RemoveUser(ctx, name) })
	} else {
		s.remove(adminRecord{section: "users", noun: "user", name: name}, false)
	}
	s.dropUser(name)
	s.perhaps("again", func() {
		if !slices.Contains(localUsers, name) {
			s.signInAs(name)
		} else {
			s.saveUserNamed(name)
		}
	})
}

func (s *scenario) removeUserNamed(name string) {
	s.remove(adminRecord{section: "users", noun: "user", name: name}, false)
	s.dropUser(name)
}

// renameUser gives one local user the other's name, which may have to be freed first.
func (s *scenario) renameUser() {
	from := pick(s, "user", localUsers...)
	to := without(slices.Clone(localUsers), from)[0]
	if s.Users[from] == nil {
		s.saveUserNamed(from)
	}
	if s.Users[to] != nil && !s.oneIn(4, "taken") {
		s.remove(adminRecord{section: "users", noun: "user", name: to}, false)
		s.dropUser(to)
	}
	if s.oneIn(2, "denied") {
		s.denyAtBlog("user:" + from)
	}
	if s.renameTo(from, to) {
		s.signInAs(to)
		s.perhaps("again", func() { s.saveUserNamed(from) })
	}
}

// renameTo reports whether the new name was taken.
func (s *scenario) renameTo(from, to string) bool {
	s.say("rename user %s to %s", from, to)
	var refused error
	s.command(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, refused = admin.RenameUser(ctx, from, to)
		return nil
	})
	if may := s.mayRename(from, to); may != (refused == nil) {
		s.fail("the rename: %v, and the model says %t", refused, may)
	}
	if refused == nil {
		s.rename(from, to)
	}
	return refused == nil
}

// shutOut ends a user's sessions in one of the ways that leave their API tokens.
func (s *scenario) shutOut() {
	name := s.someUser()
	how := pick(s, "how", "the API", "the command line", "a reset of factors", "a new password")
	s.say("end the sessions of %s by %s", name, how)
	switch how {
	case "the API":
		s.operator(s.engine()).CallAPI("DELETE /api/users/"+name+"/sessions", nil).Expect(204)
	case "a reset of factors":
		s.command(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.ResetFactors(ctx, name) })
		s.resetFactors(name)
	case "a new password":
		s.setPassword(name)
	default:
		s.command(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.SignOut(ctx, name) })
	}
	s.endSessions(name)
}

func (s *scenario) setPassword(name string) {
	s.say("set the password of %s", name)
	s.operator(s.engine()).CallAPI("POST /api/users/"+name, Object{"password": GoodPassword}).Expect(200)
	s.passwordWasSet(name)
}

func (s *scenario) passwordWasSet(name string) {
	user := s.Users[name]
	s.giveCheapPassword(name)
	user.NoPassword = false
	user.Claimable = false
	user.Withdrawn = false
	s.edited(user)
	s.endSessions(name)
	s.endLinks(user, linkKinds...)
}

func teamRecord(team string) adminRecord {
	kind, name, _ := strings.Cut(team, ":")
	return adminRecord{section: kind + "s", noun: strings.Replace(kind, "org", "organisation", 1), name: name}
}

func (s *scenario) saveTeam() { s.saveTeamNamed(pick(s, "team", modelTeams...)) }

func (s *scenario) saveTeamNamed(team string) {
	description := pick(s, "description", "one", "two", "three")
	change := adminChange{body: Object{"description": description}, fields: []string{"description", description}}
	if before, exists := s.Teams[team]; !exists {
		s.create(teamRecord(team), change)
	} else if !s.edit(teamRecord(team), before, change, false) {
		return
	}
	s.Teams[team] = description
}

func (s *scenario) someTeam() string {
	team := pick(s, "team", modelTeams...)
	if _, exists := s.Teams[team]; !exists {
		s.saveTeamNamed(team)
	}
	return team
}

func memberPath(team, user string) string { return teamRecord(team).apiPath() + "/members/" + user }

func (s *scenario) changeMember() {
	name := s.someUser()
	team := s.someTeam()
	user := s.Users[name]
	if !slices.Contains(user.allTeams(), team) || s.oneIn(2, "stays") {
		s.addMember(team, name, s.some("holds", sortedKeys(s.Roles)...)...)
		return
	}
	s.administer("DELETE "+memberPath(team, name), nil).Expect(204)
	user.Denials = without(user.Denials, team)
	s.leave(user, team)
	s.edited(user)
}

// addMember gives a user exactly these roles within a team. Someone whom a provider keeps there gets only the roles.
func (s *scenario) addMember(team, name string, roles ...string) {
	user := s.Users[name]
	s.administer("PUT "+memberPath(team, name), Object{"roles": roles}).Expect(200)
	if !user.keptByProvider(team) {
		user.Teams = unionOf(user.Teams, []string{team})
	}
	dropRolesWithin(user, team)
	for _, role := range roles {
		user.Roles = append(user.Roles, role+"@"+team)
	}
	s.edited(user)
}

func (s *scenario) removeTeam() {
	if team := s.someTeam(); s.remove(teamRecord(team), s.denyNames(team)) {
		s.dropTeam(team)
		s.perhaps("again", func() { s.saveTeamNamed(team) })
	}
}

func (s *scenario) saveRole() { s.saveRoleNamed(s.roleAtStake()) }

// roleAtStake may first have a deny rule rest on it.
func (s *scenario) roleAtStake() string {
	name := pick(s, "role", modelRoles...)
	if role := s.Roles[name]; role != nil && s.oneIn(2, "denied") {
		rules := []string{"role:" + name}
		for _, permission := range role.Permissions {
			rules = slices.Insert(rules, 0, "permission:"+permission)
		}
		s.denyAtBlog(pick(s, "rule", rules...))
	}
	return name
}

func (s *scenario) saveRoleNamed(name string) {
	record := adminRecord{"roles", "role", name}
	role := s.Roles[name]
	permissions := s.some("grants", modelPermissions...)
	change := adminChange{body: Object{"permissions": permissions}, fields: []string{"permissions", onLines(permissions)}}
	switch {
	case role == nil:
		s.create(record, change)
		s.addRole(name, &modelRole{Permissions: permissions})
	case role.Declared:
		s.operator(s.engine()).CallAPI("POST "+record.apiPath(), change.body).Expect(409)
	case s.edit(record, role, change, !s.mayChangeRole(name, permissions)):
		role.Permissions = permissions
	}
}

// narrowRole takes from a stored role a permission that a deny rule names.
func (s *scenario) narrowRole() {
	stored := keysWhere(s.Roles, func(role *modelRole) bool { return !role.Declared && len(role.Permissions) > 0 })
	if len(stored) == 0 {
		s.saveRole()
		return
	}
	name := pick(s, "role", stored...)
	role := s.Roles[name]
	kept := s.Roles[name].Permissions[1:]
	s.denyAtBlog("permission:" + role.Permissions[0])
	change := adminChange{body: Object{"permissions": kept}, fields: []string{"permissions", onLines(kept)}}
	if s.edit(adminRecord{section: "roles", noun: "role", name: name}, role, change, !s.mayChangeRole(name, kept)) {
		role.Permissions = kept
	}
}

// removeRole takes a declared one out of the file.
func (s *scenario) removeRole() {
	name := s.roleAtStake()
	role := s.Roles[name]
	switch {
	case role == nil:
		s.saveRoleNamed(name)
		return
	case role.Declared:
		s.reloadWith(s.file.withoutRole(name))
	case s.remove(adminRecord{section: "roles", noun: "role", name: name}, !s.mayDropRole(name)):
		s.dropRole(name)
	default:
		return
	}
	s.perhaps("again", func() {
		if s.oneIn(2, "declared") {
			s.reloadWith(s.withRole(s.file, name))
		} else {
			s.saveRoleNamed(name)
		}
	})
}

func (s *scenario) settleFormerHolders() {
	if len(s.formerRoles()) == 0 {
		s.removeRole()
		return
	}
	name := pick(s, "role", s.formerRoles()...)
	method := "DELETE"
	if s.Roles[name] != nil && s.oneIn(2, "given back") {
		method = "POST"
	}
	s.say("%s the former holders of %s", method, name)
	s.expectOutcome(s.operator(s.engine()).CallAPI(method+" /api/roles/"+name+"/former-holders", nil), 0)
	s.clearFormerHolders(name, method == "POST")
}
