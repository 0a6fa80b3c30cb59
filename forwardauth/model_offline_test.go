package forwardauth_test

import (
	"maps"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Offline grants: their part of the model, and their steps. Every code asks for offline_access.

// renewOffline follows the making or the use of a grant.
func (m *model) renewOffline(grant *modelGrant, now time.Time) {
	if grant.Holder != nil {
		grant.RotatedAt, grant.Ends = now, now.Add(m.Apps[grant.App].Offline)
	}
}

// detach frees a new grant from its session, if its app has offline.
// Someone who rests on a provider that cannot be asked again gets none.
func (m *model) detach(grant *modelGrant, now time.Time) {
	if session := m.Sessions[grant.Session]; m.Apps[grant.App].Offline > 0 && m.standsAlone(m.Users[session.User]) {
		grant.Session = 0
		grant.Holder = &modelSession{User: session.User, Provider: session.Provider, Strong: grant.Strong}
		m.renewOffline(grant, now)
	}
}

// sessionBehind returns nil if there is none any more.
func (m *model) sessionBehind(grant *modelGrant) *modelSession {
	if grant.Holder != nil {
		return grant.Holder
	}
	return m.Sessions[grant.Session]
}

func (m *model) endOffline(user string) {
	maps.DeleteFunc(m.Grants, func(_ int, grant *modelGrant) bool { return grant.Holder != nil && grant.Holder.User == user })
}

// limitOffline is for good: a longer lifetime adds nothing until a grant is used.
func (m *model) limitOffline(app string, lifetime time.Duration) {
	for _, grant := range m.Grants {
		if ends := grant.RotatedAt.Add(lifetime); grant.Holder != nil && grant.App == app && ends.Before(grant.Ends) {
			grant.Ends = ends
		}
	}
}

func (s *scenario) drawOffline() time.Duration {
	return pick(s, "offline", 0, 30*24*time.Hour, time.Hour, 10*time.Hour)
}

func (s *scenario) changeOffline() { s.setOffline(s.someApp(), s.drawOffline()) }

func (s *scenario) setOffline(name string, lifetime time.Duration) {
	if s.Apps[name].Declared {
		file := deepCopy(s.file)
		file.Apps[name].Offline = lifetime
		s.reloadWith(file)
		return
	}
	s.say("set offline of %s to %v", name, lifetime)
	s.operator(s.engine()).CallAPI("POST /api/apps/"+name, Object{"offline": forwardauth.Duration(lifetime)}).Expect(200)
	s.Apps[name].Offline = lifetime
	s.limitOffline(name, lifetime)
}

// goOffline gets an offline grant, lets things happen that may end it, and uses it.
func (s *scenario) goOffline() {
	app := s.someApp()
	if s.Apps[app].Offline == 0 {
		s.setOffline(app, 30*24*time.Hour)
	}
	session := s.sessionFor(app)
	user := s.Sessions[session].User
	code := s.beginGrantOf(codeKind, session, app)
	if code == nil {
		return
	}
	s.redeem(code)
	s.perhaps("signs out", func() { s.signOutOf(session) })
	s.probe()
	switch pick(s, "meanwhile", "the session's end", "less", "an end", "rules", "shut out", "time") {
	case "the session's end":
		s.waitFor(modelSessionLifetime)
	case "less":
		s.waitFor(61 * time.Minute)
		s.setOffline(app, s.drawOffline())
		s.probe()
		s.setOffline(app, s.drawOffline())
	case "an end":
		s.endOfflineOf(user)
	case "rules":
		s.requireFactorAt(app)
	case "shut out":
		s.shutOut()
	default:
		s.wait()
	}
	s.probe()
	s.redeemAny()
}

// endOfflineOf has an admin end each grant that a user's page lists, which must be the live ones.
func (s *scenario) endOfflineOf(user string) {
	s.say("end the offline grants of %s", user)
	page := s.operator(s.engine()).Open("/admin/users/" + user)
	for range keysWhere(s.Grants, func(grant *modelGrant) bool {
		return grant.Holder != nil && grant.Holder.User == user && !over(grant.Ends, s.now())
	}) {
		page = page.Submit("End access").Expect(200)
	}
	Lacks(s.tb, "the user's page", page.Text(), "End access")
	s.endOffline(user)
}
