package forwardauth_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Email addresses: their part of the model, and their steps.

// emailSource says who asserted an address.
type emailSource string

const (
	emailByAdmin    emailSource = "admin"
	emailByUser     emailSource = "user"
	emailByProvider emailSource = "provider"
)

func domainOf(email string) string {
	_, domain, _ := strings.Cut(email, "@")
	return domain
}

// holdersOfEmail lists the users who have an address as their email or as their name.
func (m *model) holdersOfEmail(email string) []string {
	return slices.DeleteFunc(sortedKeys(m.Users), func(name string) bool { return name != email && m.Users[name].Email != email })
}

// replaceEmail ends the links that were mailed to the former address.
func (m *model) replaceEmail(user *modelUser, email string, source emailSource) {
	if email != user.Email {
		m.endLinks(user, invitationKind, resetLinkKind)
	}
	user.Email = email
	user.EmailSource = source
}

// assertEmail is an admin's doing. Saving the address that a user has changes nothing.
func (m *model) assertEmail(user *modelUser, email string) {
	if email == user.Email {
		return
	}
	user.Claimable = !user.hasWayIn()
	m.vouchForEmail(user, email)
}

func (m *model) vouchForEmail(user *modelUser, email string) {
	m.replaceEmail(user, email, emailByAdmin)
	user.Domain = domainOf(email)
	user.AdminDomain = user.Domain
	if email == "" {
		user.EmailSource = ""
	}
}

// newEmail returns an address that nobody has had.
func (s *scenario) newEmail(domain string) string {
	return fmt.Sprintf("person-%d@%s", s.nextID(), domain)
}

func (s *scenario) setEmail(name, email string) {
	s.administer("POST /api/users/"+name, Object{"email": email}).Expect(200)
	s.assertEmail(s.Users[name], email)
	s.edited(s.Users[name])
}

// changeEmail may give a user the address of another, or none.
func (s *scenario) changeEmail() {
	s.setEmail(s.someUser(), pick(s, "email", append([]string{""}, modelEmails...)...))
}

// chooseOwnEmail has someone try to leave a domain that is denied for one that is allowed.
func (s *scenario) chooseOwnEmail() {
	name := s.userWithPassword()
	s.setEmail(name, s.newEmail(agencyDomain))
	s.denyAtBlog("domain:" + agencyDomain)
	s.setRules(teamWildcard, modelRules{Allow: []string{"domain:" + corpDomain}, Deny: []string{}})
	s.changeOwnEmail(name, s.newEmail(corpDomain))
	s.probe()
	s.setEmail(name, s.Users[name].Email)
	s.probe()
	s.administer("POST /api/users/"+name, Object{"confirm_email": true}).Expect(200)
	s.vouchForEmail(s.Users[name], s.Users[name].Email)
}

// changeOwnEmail is for a user who can sign in.
func (s *scenario) changeOwnEmail(name, email string) {
	user := s.Users[name]
	s.waitForMailThrottle(user)
	session := s.signInAs(name)
	s.say("%s asks for the address %s", name, email)
	got := s.browserOf(s.engine(), session).Post("/account/new-email", Form("email", email))
	if !s.agree("asking for an address", got, got.StatusCode < 400, user.EmailSource != emailByProvider) {
		return
	}
	link := s.keepLink(emailLinkKind, s.awaitLink(email, "Confirm your email"), user, time.Hour)
	s.Links[link.id].Email = email
	s.probe()
	s.confirmEmail(session, link)
}

func (s *scenario) confirmEmail(session int, c *credential) {
	s.say("session %d confirms %v", session, c)
	name := s.Sessions[session].User
	user := s.Users[name]
	email := s.Links[c.id].Email
	isFree := len(without(s.holdersOfEmail(email), name)) == 0
	got := s.browserOf(s.engine(), session).Open(c.value).Press("Confirm")
	if s.agree(c.String(), got, got.StatusCode == 303, isFree) {
		s.replaceEmail(user, email, emailByUser)
		s.endLinks(user, emailLinkKind)
		s.edited(user)
	}
}

// probeEmailLink opens the link in every browser. It works only in those of the user who asked.
func (s *scenario) probeEmailLink(c *credential) {
	link := s.liveLink(c, s.now())
	if link != nil && link.Unspecified {
		return
	}
	for _, session := range s.browserSessions() {
		isOwn := link != nil && link.UserID == s.Users[s.Sessions[session].User].ID
		got := s.browserOf(s.either(), session).Step(c.value)
		s.compare(c, fmt.Sprint("session ", session), got, got.StatusCode == 200, isOwn)
	}
}
