package identity

import (
	"crypto/x509"
	"errors"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// certificate maps a client certificate to the user that it names.
func (l load) certificate(der string) (*Caller, error) {
	certificate, err := x509.ParseCertificate([]byte(der))
	if err != nil {
		return nil, Refused{Why: err}
	}
	if l.env.Settings.ClientCAs != nil {
		_, err := certificate.Verify(x509.VerifyOptions{
			Roots: l.env.Settings.ClientCAs, CurrentTime: l.env.Now(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		})
		if err != nil {
			return nil, Refused{Why: err}
		}
	}
	if !l.env.Now().Before(certificate.NotAfter) {
		return nil, Refused{Why: token.ErrExpired}
	}
	if err := l.place.await(l.reads); err != nil {
		return nil, err
	}
	user, err := l.holder(certificate)
	caller, err := l.forProgram(Certificate, user, err)
	if err == nil {
		caller.endBy(certificate.NotAfter.Unix())
	}
	return caller, err
}

func (l load) holder(certificate *x509.Certificate) (*store.User, error) {
	if l.env.Settings.ClientCertificates.UserFrom == "common_name" {
		return l.reader.Users().ByName(certificate.Subject.CommonName)
	}
	if len(certificate.EmailAddresses) != 1 || certificate.EmailAddresses[0] == "" {
		return nil, Refused{Why: errors.New("the certificate does not hold exactly one email address")}
	}
	users, err := l.reader.Users().ByEmail(certificate.EmailAddresses[0])
	if err != nil {
		return nil, err
	}
	if len(users) != 1 {
		return nil, Refused{Why: errors.New("the certificate's email address is not that of exactly one user")}
	}
	if users[0].OnlyChose(certificate.EmailAddresses[0]) {
		return nil, Refused{Why: errors.New("the certificate's email address is one that its user chose themselves")}
	}
	if users[0].Service || users[0].SignIn.Established() {
		return users[0], nil
	}
	expected, err := l.reader.Users().IsExpected(users[0])
	if err != nil {
		return nil, err
	}
	if !expected {
		return nil, Refused{Why: errors.New("the account with the certificate's email address has no way to sign in, and no open invitation")}
	}
	return users[0], nil
}
