package identity

import (
	"crypto/x509"
	"errors"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// clientCertificate loads the user that a client certificate names.
func (m cacheMiss) clientCertificate(der string) (*Caller, error) {
	certificate, err := x509.ParseCertificate([]byte(der))
	if err != nil {
		return nil, Refused{Why: err}
	}
	if m.env.Settings.ClientCAs != nil {
		options := x509.VerifyOptions{
			Roots:       m.env.Settings.ClientCAs,
			CurrentTime: m.env.Now(),
			KeyUsages:   []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		}
		if _, err := certificate.Verify(options); err != nil {
			return nil, Refused{Why: err}
		}
	}
	if !m.env.Now().Before(certificate.NotAfter) {
		return nil, Refused{Why: token.ErrExpired}
	}
	if err := m.reservation.acquire(m.readQueue); err != nil {
		return nil, err
	}
	user, err := m.certificateUser(certificate)
	if err != nil {
		return nil, err
	}
	caller, err := m.sessionlessCaller(Certificate, user)
	if err != nil {
		return nil, err
	}
	caller.limitExpiry(certificate.NotAfter.Unix())
	return caller, nil
}

// certificateUser finds the user by the certificate's common name or email address, as the settings say.
func (m cacheMiss) certificateUser(certificate *x509.Certificate) (*store.User, error) {
	if m.env.Settings.ClientCertificates.UserFrom == "common_name" {
		return m.reader.Users().ByName(certificate.Subject.CommonName)
	}
	if len(certificate.EmailAddresses) != 1 || certificate.EmailAddresses[0] == "" {
		return nil, Refused{Why: errors.New("the certificate does not hold exactly one email address")}
	}
	email := certificate.EmailAddresses[0]
	users, err := m.reader.Users().ByEmail(email)
	if err != nil {
		return nil, err
	}
	if len(users) != 1 {
		return nil, Refused{Why: errors.New("the certificate's email address is not that of exactly one user")}
	}
	user := users[0]
	if user.MatchesOnlySelfAssertedEmail(email) {
		return nil, Refused{Why: errors.New("the certificate's email address is one that its user chose themselves")}
	}
	if user.Service || user.SignIn.Established() {
		return user, nil
	}
	expected, err := m.reader.Users().IsExpected(user)
	if err != nil {
		return nil, err
	}
	if !expected {
		return nil, Refused{Why: errors.New("the account with the certificate's email address has no way to sign in, and no open invitation")}
	}
	return user, nil
}
