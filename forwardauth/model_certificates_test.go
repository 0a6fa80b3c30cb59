package forwardauth_test

import "time"

// Client certificates: their part of the model, and their steps.

const certificateHeader = "X-Client-Cert"

// holderOfCertificate goes by a name or an address, so a certificate can pass from one account to another.
func (m *model) holderOfCertificate(c *credential, now time.Time) *modelCaller {
	name := c.commonName
	if m.CertificatesByEmail {
		holders := m.holdersOfEmail(c.email)
		if len(holders) != 1 || m.Users[holders[0]].EmailSource == emailByUser {
			return nil
		}
		name = holders[0]
		if user := m.Users[name]; !user.hasWayIn() && !m.expectsSomeone(user, now) {
			return nil
		}
	}
	user := m.Users[name]
	if user == nil || user.isBlocked() {
		return nil
	}
	return &modelCaller{name: name, user: user, program: true}
}

func (s *scenario) issueCertificate() { s.issueCertificateTo(s.someUser()) }

func (s *scenario) issueCertificateTo(name string) {
	email := s.Users[name].Email
	if email == "" {
		email = pick(s, "email", modelEmails...)
	}
	ends := s.now().Add(pick(s, "lifetime", 365*24*time.Hour, time.Hour))
	value := s.authority.Issue(name, email, ends)
	kept := s.keep(credential{kind: certificateKind, value: value, ends: ends, commonName: name, email: email})
	s.say("%v names %s and %s", kept, name, email)
}

// certifyEmail has a certificate name an address, which then passes to a user who merely chose it.
func (s *scenario) certifyEmail() {
	if !s.CertificatesByEmail {
		file := deepCopy(s.file)
		file.CertificatesByEmail = true
		s.reloadWith(file)
	}
	s.allowAtBlog("signed-in")
	name := s.userWithPassword()
	email := s.newEmail(corpDomain)
	s.setEmail(name, email)
	s.issueCertificateTo(name)
	s.probe()
	s.setEmail(name, s.newEmail(corpDomain))
	s.probe()
	s.changeOwnEmail(name, email)
}
