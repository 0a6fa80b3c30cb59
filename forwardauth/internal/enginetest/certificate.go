package enginetest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// CertificateAuthority issues client certificates.
type CertificateAuthority struct {
	// File holds the authority's own certificate, as PEM.
	File string

	t           testing.TB
	key         *ecdsa.PrivateKey
	certificate *x509.Certificate
}

// NewCertificateAuthority returns one that is valid for ten years.
func NewCertificateAuthority(t testing.TB) *CertificateAuthority {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "authority"},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().AddDate(10, 0, 0),
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	Must(t, err)
	certificate, err := x509.ParseCertificate(der)
	Must(t, err)
	file := filepath.Join(t.TempDir(), "ca.pem")
	Must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	return &CertificateAuthority{File: file, t: t, key: key, certificate: certificate}
}

// Issue returns a client certificate as a proxy puts it in a header. Nobody holds its private key.
func (ca *CertificateAuthority) Issue(commonName, email string, ends time.Time) string {
	ca.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(ca.t, err)
	template := &x509.Certificate{
		Subject:        pkix.Name{CommonName: commonName},
		EmailAddresses: []string{email},
		NotBefore:      ca.certificate.NotBefore,
		NotAfter:       ends,
		ExtKeyUsage:    []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.certificate, key.Public(), ca.key)
	Must(ca.t, err)
	return base64.StdEncoding.EncodeToString(der)
}
