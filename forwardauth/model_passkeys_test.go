package forwardauth_test

import (
	"fmt"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Passkeys: their part of the model, and their steps.

// signsInAlone returns the user whom a passkey signs in with no other step, or "".
func (m *model) signsInAlone(c *credential) string {
	for name, user := range m.Users {
		if user.Passkey == c.id && !user.isBlocked() && m.standsAlone(user) {
			return name
		}
	}
	return ""
}

func (s *scenario) passkeyOf(user *modelUser) *credential {
	return s.credentialsWhere(func(c *credential) bool { return c.id == user.Passkey })[0]
}

func (s *scenario) newSecurityKey() *SecurityKey {
	key := NewSecurityKey()
	key.Origin = s.base.URL
	return key
}

func (s *scenario) keepPasskey(user *modelUser, key *SecurityKey) {
	kept := s.keep(credential{kind: passkeyKind, key: key})
	user.Passkey = kept.id
	s.say("  and has %v", kept)
}

// stranger is a browser at an address of its own, so that its failures use up nobody's throttle.
func (s *scenario) stranger(at *World) *Browser {
	s.turn++
	return at.From(fmt.Sprintf("100.%d.%d.%d", 64+s.turn>>16, s.turn>>8&0xff, s.turn&0xff))
}

func (s *scenario) presentPasskey(at *World, c *credential) *Answer {
	page := s.stranger(at).Open("/login")
	return page.Press("Sign in with a passkey", c.key.Respond(page.Browser, "login")...)
}

// logInWithPasskey returns 0 if the passkey is refused.
func (s *scenario) logInWithPasskey(c *credential) int {
	name := s.signsInAlone(c)
	got := s.presentPasskey(s.engine(), c)
	cookie := loginCookieOf(got.Browser)
	if !s.compare(c, "the login page", got, cookie != "", name != "") {
		return 0
	}
	session := modelSession{User: name, Cookie: cookie, Strong: true}
	if user := s.Users[name]; user.NoPassword && user.Identity != nil {
		session.Provider = user.Identity.Provider
	}
	return s.beginSession(session)
}

// probePasskey tries only one that must be refused, since any other would begin a session.
func (s *scenario) probePasskey(c *credential) {
	if s.signsInAlone(c) == "" {
		got := s.presentPasskey(s.either(), c)
		s.compare(c, "the login page", got, loginCookieOf(got.Browser) != "", false)
	}
}

// givePasskey has a user who can sign in enrol one, in place of any authenticator app.
func (s *scenario) givePasskey(name string) {
	user := s.Users[name]
	if user.Passkey != 0 {
		return
	}
	if user.TOTP != "" {
		s.resetFactorsOf(name)
	}
	session := s.signInAs(name)
	if session == 0 {
		return
	}
	s.say("%s enrols a passkey in session %d", name, session)
	b := s.browserOf(s.engine(), session)
	key := s.newSecurityKey()
	key.Enrol(b).Expect(200, "recovery codes")
	s.keepPasskey(user, key)
	s.strengthened(session, b)
}

func (s *scenario) resetFactorsOf(name string) {
	s.administer("DELETE /api/users/"+name+"/factors", nil).Expect(204)
	s.resetFactors(name)
}

// signInWithPasskey uses a user's passkey alone, if they can come to have one.
func (s *scenario) signInWithPasskey(name string) int {
	s.givePasskey(name)
	user := s.Users[name]
	if user.Passkey == 0 {
		return 0
	}
	s.say("%s signs in with a passkey alone", name)
	session := s.logInWithPasskey(s.passkeyOf(user))
	if session != 0 {
		s.keepLoginCookie(session)
	}
	return session
}

// usePasskey uses one alone, and as the second step.
func (s *scenario) usePasskey() {
	name := s.someUser()
	s.signInWithPasskey(name)
	s.signInAs(name)
}

func (s *scenario) losePasskey() {
	name := s.userWithPassword()
	s.signInWithPasskey(name)
	s.probe()
	s.resetFactorsOf(name)
}
