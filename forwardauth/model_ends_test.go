package forwardauth_test

import (
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on memberships and roles that have an end. Each waits for the end that it sets.

// capped keeps a credential from running past the end of one of its user's memberships. Zero is never.
func (user *modelUser) capped(ends time.Time) time.Time {
	if !user.Until.IsZero() && (ends.IsZero() || user.Until.Before(ends)) {
		return user.Until
	}
	return ends
}

// awaitEnd compares before the store is tidied, since an end counts with no write.
func (s *scenario) awaitEnd(user *modelUser, end func()) {
	s.probe()
	s.waitFor(user.Until.Sub(s.now()))
	user.Until = time.Time{}
	end()
	s.settle(user)
	s.probe()
	Must(s.tb, s.engine().Parts.Directory.Accounts.RemoveEnded(s.tb.Context()))
	s.edited(user)
}

func dropRolesWithin(user *modelUser, team string) {
	user.Roles = slices.DeleteFunc(user.Roles, func(held string) bool { return strings.HasSuffix(held, "@"+team) })
}

// joinFor reports whether the end was taken. It is not for someone whom a provider keeps in the team.
func (s *scenario) joinFor(span time.Duration, team, name string) bool {
	user := s.Users[name]
	got := s.administer("PUT "+memberPath(team, name), Object{"until": span.String()})
	if user.keptByProvider(team) {
		got.Expect(400)
		return false
	}
	got.Expect(200)
	user.Teams = unionOf(user.Teams, []string{team})
	user.Until = s.now().Add(span)
	dropRolesWithin(user, team)
	s.edited(user)
	return true
}

// joinForAWhile gives a membership an end, and saves it again.
func (s *scenario) joinForAWhile() {
	name := s.someUser()
	team := s.someTeam()
	if !s.joinFor(10*time.Minute, team, name) {
		return
	}
	s.administer("PUT "+memberPath(team, name), Object{}).Expect(200)
	user := s.Users[name]
	s.awaitEnd(user, func() { user.Teams = without(user.Teams, team) })
}

// holdRoleForAWhile gives a role with an end, within a group that the user has from a provider.
func (s *scenario) holdRoleForAWhile() {
	if len(s.Roles) == 0 {
		s.saveRoleNamed(modelRoles[0])
	}
	role := pick(s, "role", sortedKeys(s.Roles)...)
	provider := s.someProvider()
	name := providerPeople[provider]
	s.arriveAnew(provider, "red")
	team := s.teamFor(provider, "red")
	s.allowAtBlog("role:" + role + "@" + team)
	s.joinFor(10*time.Minute, team, name)
	s.administer("PUT "+memberPath(team, name), Object{"roles": []string{role}, "until": "10m"}).Expect(200)
	user := s.Users[name]
	user.Roles = []string{role + "@" + team}
	user.Until = s.now().Add(10 * time.Minute)
	s.awaitEnd(user, func() { dropRolesWithin(user, team) })
	s.arrive(provider)
}

// connectMCPForAWhile gets a token shortly before a membership ends.
func (s *scenario) connectMCPForAWhile() {
	s.openToMCP(blogHost)
	session := s.sessionNotHeldBack()
	name := s.Sessions[session].User
	const team = "org:acme"
	if _, exists := s.Teams[team]; !exists {
		s.saveTeamNamed(team)
	}
	s.joinFor(5*time.Minute, team, name)
	s.consentToMCP(session, blogHost)
	user := s.Users[name]
	s.awaitEnd(user, func() { user.Teams = without(user.Teams, team) })
}

// administerForAWhile has an admin whose role has an end try each way to keep it.
func (s *scenario) administerForAWhile() {
	name := s.userWithPassword()
	user := s.Users[name]
	s.administer("POST /api/users/"+name, Object{"roles": []string{"admin"}, "until": Object{"role:admin": "1h"}}).Expect(200)
	user.Roles = []string{"admin"}
	user.Until = s.now().Add(time.Hour)
	s.edited(user)
	session := s.signInAs(name)
	s.stepUpIn(session)

	tries := []struct {
		route string
		body  any
	}{
		{route: "POST /api/users/" + name, body: Object{"until": Object{"role:admin": "never"}}},
		{route: "POST /api/users/" + name, body: Object{"until": Object{"role:admin": "2h"}}},
		{route: "POST /api/users/guest", body: Object{"roles": []string{"admin"}}},
		{route: "PUT /api/users/accomplice", body: Object{"roles": []string{"admin"}}},
		{route: "POST /api/users/" + operatorName, body: Object{"email": s.newEmail(corpDomain)}},
		{route: "POST /api/users/" + operatorName + "/password-link"},
		{route: "DELETE /api/users/" + operatorName + "/factors"},
		{route: "POST /api/tokens", body: Object{"user": operatorName, "name": "kept"}},
	}
	b := s.browserOf(s.engine(), session)
	b.CallAPI("GET /api/users/guest", nil).Expect(200)
	for _, try := range tries {
		s.say("%s tries %s %s", name, try.route, JsonText(try.body))
		b.CallAPI(try.route, try.body).Expect(403)
	}
	s.awaitEnd(user, func() { user.Roles = without(user.Roles, "admin") })
}
