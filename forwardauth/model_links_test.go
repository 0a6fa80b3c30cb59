package forwardauth_test

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Invitations, password links and resets: their part of the model, and their steps.

const (
	invitationLifetime   = 7 * 24 * time.Hour
	passwordLinkLifetime = 72 * time.Hour
	mailedLinksAtOnce    = 3
)

var (
	linkKinds   = []credentialKind{invitationKind, passwordLinkKind, resetLinkKind, emailLinkKind}
	linkPattern = regexp.MustCompile(`http://\S+`)
)

// modelLink is a link that works once.
type modelLink struct {
	Kind   credentialKind
	UserID int
	Ends   time.Time
	Email  string // that an email link confirms
	// Unspecified says that all its user's sessions have ended. The docs do not say whether the link outlasts that.
	Unspecified bool
}

func (m *model) endLinks(user *modelUser, kinds ...credentialKind) {
	maps.DeleteFunc(m.Links, func(_ int, link *modelLink) bool { return link.UserID == user.ID && slices.Contains(kinds, link.Kind) })
}

func (m *model) ownerOf(link *modelLink) string {
	return keysWhere(m.Users, func(user *modelUser) bool { return user.ID == link.UserID })[0]
}

// liveLink returns nil if a link no longer works.
func (m *model) liveLink(c *credential, now time.Time) *modelLink {
	link := m.Links[c.id]
	if link == nil || over(link.Ends, now) {
		return nil
	}
	if link.Kind == resetLinkKind && !m.mayReset(m.Users[m.ownerOf(link)]) {
		return nil
	}
	return link
}

// mayReset reports whether a user's mailbox may set their password.
func (m *model) mayReset(user *modelUser) bool {
	return !user.NoPassword && !user.isBlocked() && user.Email != "" && len(m.holdersOfEmail(user.Email)) == 1
}

func (s *scenario) keepLink(kind credentialKind, address string, user *modelUser, lifetime time.Duration) *credential {
	kept := s.keep(credential{kind: kind, value: address})
	s.Links[kept.id] = &modelLink{Kind: kind, UserID: user.ID, Ends: s.now().Add(lifetime)}
	s.say("  which gives %v", kept)
	return kept
}

// awaitLink passes over a mail that a restored outbox has sent again.
func (s *scenario) awaitLink(to, subject string) string {
	for {
		address := linkPattern.FindString(s.mailbox.Await(to, subject).Text)
		if !slices.ContainsFunc(s.credentials, func(c *credential) bool { return c.value == address }) {
			return address
		}
	}
}

func (s *scenario) waitForMailThrottle(user *modelUser) {
	if user.MailedLinks == mailedLinksAtOnce {
		s.waitFor(time.Hour)
		user.MailedLinks = 0
	}
	user.MailedLinks++
}

// probeLink opens one, which spends nothing.
func (s *scenario) probeLink(c *credential) {
	link := s.liveLink(c, s.now())
	if link != nil && link.Unspecified {
		return
	}
	got := s.either().Browser().Step(c.value)
	s.compare(c, "its page", got, got.StatusCode == 200, link != nil)
}

// askForReset returns nil if the user is to get no mail.
func (s *scenario) askForReset(name string) *credential {
	user := s.Users[name]
	s.waitForMailThrottle(user)
	s.say("someone asks for a reset of %s", name)
	const resets = "/api/audit?action=user.forgot"
	admin := s.operator(s.engine())
	before := admin.Fetch(resets).Expect(200).Content
	got := s.stranger(s.engine()).Open("/forgot").Submit("Mail me a link", "username", name).Expect(200, "on its way")
	if !s.agree("mailing a reset link", got, admin.Fetch(resets).Content != before, s.mayReset(user)) {
		return nil
	}
	return s.keepLink(resetLinkKind, s.awaitLink(user.Email, "Choose a new password"), user, time.Hour)
}

// setPasswordByLink spends an invitation, a password link or a reset link. A second factor comes first.
func (s *scenario) setPasswordByLink(c *credential) {
	name := s.ownerOf(s.Links[c.id])
	user := s.Users[name]
	s.say("%s sets a password with %v", name, c)
	b := s.engine().Browser()
	page := b.Open(c.value)
	if user.hasFactor() {
		b.Post("/password", Form("token", secretOfLink(c), "password", GoodPassword)).Expect(401)
		s.probe()
		page = s.giveSecondFactor(page, user, "link "+secretOfLink(c)).Follow()
	}
	page = page.Press("Set it and sign in", "password", GoodPassword)
	s.passwordWasSet(name)
	s.keepLoginCookie(s.finishLogin(page, modelSession{User: name, Strong: user.hasFactor()}))
}

func secretOfLink(c *credential) string {
	_, secret, _ := strings.Cut(c.value, "token=")
	return secret
}

// resetPassword asks for anyone, and then for someone who is sure to get a link.
func (s *scenario) resetPassword() {
	s.askForReset(s.someUser())
	name := s.userWithPassword()
	s.setEmail(name, s.newEmail(corpDomain))
	s.stepUpIn(s.signInAs(name))
	link := s.askForReset(name)
	s.probe()
	s.setPasswordByLink(link)
}

// outdateReset takes away what a link was mailed on, and then puts it back.
func (s *scenario) outdateReset() {
	name := s.userWithPassword()
	email := s.newEmail(corpDomain)
	s.setEmail(name, email)
	s.askForReset(name)
	s.probe()
	switch pick(s, "meanwhile", "another email", "a password", "disabled", "time") {
	case "another email":
		s.setEmail(name, s.newEmail(corpDomain))
		s.probe()
		s.setEmail(name, email)
	case "a password":
		s.setPassword(name)
	case "disabled":
		s.disableAndEnable(name)
	default:
		s.waitFor(time.Hour)
	}
}

func (s *scenario) disableAndEnable(name string) {
	s.administer("POST /api/users/"+name, Object{"disabled": true}).Expect(200)
	s.disable(name)
	s.enable(name)
}

func (s *scenario) enable(name string) {
	s.administer("POST /api/users/"+name, Object{"disabled": false}).Expect(200)
	s.Users[name].Disabled = false
	s.edited(s.Users[name])
}

// handOutPasswordLink makes two, of which the second replaces the first.
func (s *scenario) handOutPasswordLink() {
	name := s.someUser()
	if s.Users[name].isBlocked() {
		name = s.userWithPassword()
	}
	user := s.Users[name]
	for range 2 {
		got := s.administer("POST /api/users/"+name+"/password-link", nil)
		s.expectOutcome(got, 0)
		s.endLinks(user, passwordLinkKind)
		s.keepLink(passwordLinkKind, got.Field("url"), user, passwordLinkLifetime)
	}
	s.perhaps("used", s.useAnyLink)
}

func (s *scenario) useAnyLink() {
	usable := s.credentialsWhere(func(c *credential) bool {
		link := s.liveLink(c, s.now())
		return link != nil && !link.Unspecified && link.Kind != emailLinkKind
	})
	if len(usable) == 0 {
		s.inviteWithPassword()
		return
	}
	s.setPasswordByLink(pick(s, "link", usable...))
}

// prepareUser makes an account with no way in, in place of any that has the name.
func (s *scenario) prepareUser(email string) string {
	name := pick(s, "user", localUsers...)
	if s.Users[name] != nil {
		s.removeUserNamed(name)
	}
	teams, change := s.drawUser(false)
	change.Email = &email
	s.administer("PUT /api/users/"+name, change).Expect(201)
	s.Users[name] = &modelUser{ID: s.nextID(), NoPassword: true, Claimable: true}
	s.applyUser(name, teams, change)
	s.assertEmail(s.Users[name], email)
	return name
}

func (s *scenario) invite(name string) *credential {
	user := s.Users[name]
	got := s.administer("POST /api/users/"+name+"/invitation", nil).Expect(201)
	user.Claimable = false
	s.endLinks(user, invitationKind)
	return s.keepLink(invitationKind, got.Field("url"), user, invitationLifetime)
}

func (s *scenario) withdrawInvitation(name string) {
	s.administer("DELETE /api/users/"+name+"/invitation", nil).Expect(204)
	s.endLinks(s.Users[name], invitationKind)
}

func (s *scenario) inviteWithPassword() {
	link := s.invite(s.prepareUser(pick(s, "email", modelEmails...)))
	s.probe()
	s.setPasswordByLink(link)
}

// inviteWithPasskey makes an account that has no password, and may have it lose its passkey.
func (s *scenario) inviteWithPasskey() {
	name := s.prepareUser(s.newEmail(corpDomain))
	user := s.Users[name]
	link := s.invite(name)
	s.say("%s accepts with a passkey", name)
	b := s.engine().Browser()
	key := s.newSecurityKey()
	page := b.Open(link.value).Press("Create a passkey", key.Respond(b, "invitation "+secretOfLink(link))...)
	s.keepPasskey(user, key)
	s.endLinks(user, invitationKind)
	s.keepLoginCookie(s.finishLogin(page, modelSession{User: name, Strong: true}))
	s.askForReset(name)
	s.perhaps("the passkey is lost", func() { s.resetFactorsOf(name) })
}

// endInvitations invites someone again and again, and ends each invitation in another way.
func (s *scenario) endInvitations() {
	name := s.prepareUser(s.newEmail(corpDomain))
	endings := []func(){
		func() { s.withdrawInvitation(name) },
		func() { s.invite(name) },
		func() { s.setEmail(name, s.newEmail(corpDomain)) },
		func() { s.disableAndEnable(name) },
	}
	for _, end := range endings {
		link := s.invite(name)
		end()
		s.sync()
		s.probeLink(link)
	}
	s.invite(name)
	s.perhaps("a week passes", func() { s.waitFor(invitationLifetime) })
}
