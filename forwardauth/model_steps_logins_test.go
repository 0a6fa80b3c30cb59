package forwardauth_test

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on sessions and second factors.

const modelSessionLifetime = 12 * time.Hour

// keep has a credential tried from now on.
func (s *scenario) keep(c credential) *credential {
	if c.id == 0 {
		c.id = s.nextID()
	}
	s.credentials = append(s.credentials, &c)
	return &c
}

// browserOf holds a session's login cookie, and no other.
func (s *scenario) browserOf(at *World, session int) *Browser {
	b := at.Browser()
	address, _ := url.Parse(at.Config.URL)
	b.Jar.SetCookies(address, []*http.Cookie{{Name: "postern_login", Value: s.Sessions[session].Cookie, Path: "/"}})
	return b
}

// nextCode waits for one if need be, since each works once.
func (s *scenario) nextCode(user *modelUser) string {
	if s.now().Sub(user.TOTPUsedAt) < 30*time.Second {
		s.engines[0].Advance(30 * time.Second)
	}
	user.TOTPUsedAt = s.now()
	return AuthenticatorApp{World: s.engines[0], Secret: user.TOTP}.CodeAt(0)
}

func (s *scenario) beginSession(session modelSession) int {
	id := s.nextID()
	session.ProvedAt = s.now()
	session.Ends = s.now().Add(modelSessionLifetime)
	s.Sessions[id] = &session
	return id
}

// finishLogin gives the second factor if the account has one, and returns the session, or 0 if it is refused.
func (s *scenario) finishLogin(page *Answer, session modelSession) int {
	b := page.Browser
	user := s.Users[session.User]
	if user.hasFactor() && !session.Strong && !user.isBlocked() {
		s.agree("half a login", page, loginCookieOf(b) != "", false)
		page = s.giveSecondFactor(page.Follow(), user, "second")
		session.Strong = true
	}
	session.Cookie = loginCookieOf(b)
	if !s.agree("the login", page, session.Cookie != "", !user.isBlocked()) {
		return 0
	}
	return s.beginSession(session)
}

func loginCookieOf(b *Browser) string { return b.Cookie(b.Config.URL, "postern_login") }

// giveSecondFactor takes the purpose for which the page asks for a passkey.
func (s *scenario) giveSecondFactor(page *Answer, user *modelUser, purpose string) *Answer {
	if user.Passkey != 0 {
		return page.Press("Use a passkey", s.passkeyOf(user).key.Respond(page.Browser, purpose)...)
	}
	return page.Press("Continue", "code", s.nextCode(user))
}

func (s *scenario) logIn(at *World, name string) int {
	return s.finishLogin(at.Browser().Post("/login", Form("username", name, "password", GoodPassword)), modelSession{User: name})
}

func (s *scenario) signIn() {
	if s.oneIn(2, "at a provider") {
		s.signInAs(providerPeople[s.someProvider()])
	} else {
		s.signInAs(s.someUser())
	}
}

// signInAs returns 0 if the user does not get in. A provider's person need not have an account.
func (s *scenario) signInAs(name string) int {
	s.say("%s signs in", name)
	user := s.Users[name]
	provider, subject, isProviderPerson := strings.Cut(name, ":")
	if user != nil && user.Identity != nil {
		provider = user.Identity.Provider
		subject = user.Identity.Subject
	}
	hasPassword := user != nil && !user.NoPassword
	session := 0
	switch {
	case s.Providers[provider] != nil && (isProviderPerson || !hasPassword):
		return s.logInThrough(s.drawProfile(provider, subject))
	case hasPassword:
		session = s.logIn(s.engine(), name)
	case user != nil && user.Passkey != 0:
		session = s.logInWithPasskey(s.passkeyOf(user))
	default:
		s.say("  but has no way in")
	}
	if session != 0 {
		s.keepLoginCookie(session)
	}
	return session
}

func (s *scenario) keepLoginCookie(session int) {
	if s.Sessions[session].User != operatorName {
		s.say("  session %d has %v", session, s.keep(credential{kind: loginCookieKind, session: session, value: s.Sessions[session].Cookie}))
	}
}

// browserSessions are the live ones, but for the operator's.
func (s *scenario) browserSessions() (live []int) {
	for _, id := range sortedKeys(s.Sessions) {
		if who := s.signedInAs(id, true, s.now()); who != nil && who.session.Cookie != "" && who.name != operatorName {
			live = append(live, id)
		}
	}
	return live
}

// someSession signs someone in if nobody is.
func (s *scenario) someSession() int {
	if len(s.browserSessions()) == 0 {
		s.signInAs(s.userWithPassword())
	}
	return pick(s, "session", s.browserSessions()...)
}

// userWithPassword returns a local user who can sign in.
func (s *scenario) userWithPassword() string {
	name := pick(s, "user", localUsers...)
	if s.Users[name] == nil {
		s.saveUserNamed(name)
	}
	user := s.Users[name]
	if user.Disabled {
		s.enable(name)
	}
	if user.NoPassword {
		s.setPassword(name)
	}
	return name
}

// strengthened notes a session's new login cookie. The old one is dead.
func (s *scenario) strengthened(session int, b *Browser) {
	s.Sessions[session].Strong = true
	s.Sessions[session].Cookie = b.Cookie(b.Config.URL, "postern_login")
	s.keepLoginCookie(session)
}

// enrol returns one of the recovery codes, or "" if the session may not enrol.
func (s *scenario) enrol(session int) string {
	b := s.browserOf(s.engine(), session)
	who := s.signedInAs(session, true, s.now())
	page := b.Step("/account/totp")
	if !s.agree("beginning to enrol", page, page.StatusCode == 200, who.isSure(s.now())) {
		return ""
	}
	who.user.TOTP = Scan(page).Secret
	page = page.Press("Confirm", "code", s.nextCode(who.user)).Expect(200, "recovery codes")
	s.strengthened(session, b)
	return RecoveryCode.FindString(page.Text())
}

func (s *scenario) stepUp() { s.stepUpIn(s.someSession()) }

func (s *scenario) stepUpIn(session int) {
	who := s.signedInAs(session, true, s.now())
	switch {
	case !who.user.hasFactor():
		s.say("%s enrols an authenticator in session %d", who.name, session)
		s.enrol(session)
	case !who.strong:
		s.say("%s steps session %d up", who.name, session)
		b := s.browserOf(s.engine(), session)
		s.giveSecondFactor(b.Open("/second-factor"), who.user, "second").Expect(303)
		s.strengthened(session, b)
	}
}

func (s *scenario) removeFactor() {
	session := s.someSession()
	who := s.signedInAs(session, true, s.now())
	if !who.user.hasFactor() {
		s.stepUpIn(session)
		return
	}
	s.say("%s removes their factor in session %d", who.name, session)
	got := s.browserOf(s.engine(), session).Open("/account").Press("Remove")
	isOnlyWayIn := who.user.NoPassword && who.user.Identity == nil
	if s.agree("removing a factor", got, strings.Contains(got.Location(), "/account?done="), who.isSure(s.now()) && !isOnlyWayIn) {
		who.user.TOTP = ""
		who.user.Passkey = 0
	}
}

// replaceAuthenticator enrols a second time, which must end the recovery codes of the first.
func (s *scenario) replaceAuthenticator() {
	name := s.userWithPassword()
	s.resetFactorsOf(name)
	session := s.signInAs(name)
	s.say("%s enrols an authenticator twice in session %d", name, session)
	former := s.enrol(session)
	current := s.enrol(session)
	for _, code := range []string{former, current} {
		b := s.stranger(s.engine())
		got := b.Guess(name, GoodPassword).Follow().Press("Continue", "code", code)
		if s.agree("a recovery code", got, loginCookieOf(b) != "", code == current) {
			s.keepLoginCookie(s.beginSession(modelSession{User: name, Cookie: loginCookieOf(b), Strong: true}))
		}
	}
}

func (s *scenario) signOut() { s.signOutOf(s.someSession()) }

func (s *scenario) signOutOf(session int) {
	b := s.browserOf(s.engine(), session)
	everywhere := s.oneIn(3, "everywhere")
	s.say("session %d signs out (everywhere: %t)", session, everywhere)
	if everywhere {
		b.Post("/account/logout", nil).Expect(303)
		s.endSessions(s.Sessions[session].User)
	} else {
		b.Post("/logout", nil).Expect(303)
		s.logOut(session)
	}
}
