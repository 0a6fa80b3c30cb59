package config

import (
	"crypto/x509"
	"errors"
	"net/textproto"
	"os"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

func (s *Settings) vetCertificates(a at) {
	c := s.ClientCertificates
	if c == nil {
		return
	}
	a.key("user_from").choice(&c.UserFrom, "common_name", "email")
	if c.Header != "" {
		a.key("header").check(c.Header, policy.CheckName(c.Header))
		a.key("ca").require(c.CA, "name the PEM file of the authority that issues the certificates")
		c.Header = textproto.CanonicalMIMEHeaderKey(c.Header)
	}
	if c.CA != "" {
		s.ClientCAs = x509.NewCertPool()
		a.key("ca").check(c.CA, addAuthorities(s.ClientCAs, c.CA))
	}
}

func addAuthorities(pool *x509.CertPool, file string) error {
	pem, err := os.ReadFile(file)
	if err == nil && !pool.AppendCertsFromPEM(pem) {
		return errors.New("name a file of PEM certificates")
	}
	return err
}
