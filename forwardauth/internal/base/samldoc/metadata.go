// Package samldoc reads and writes the XML documents of a SAML 2.0 login.
//
// Start with [ReadMetadata], which parses an identity provider's metadata. A [Consumer] then creates the authentication
// request, verifies the response, and provides Postern's own metadata. The package makes no network requests and keeps no
// state, so the caller must detect a replayed response.
package samldoc

import (
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

const (
	maxMetadata = 2 << 20
	maxEntityID = 1024
	// maxCertificates limits the work for a signature that names no certificate, which is tried with each of them.
	maxCertificates = 20
)

// Metadata describes one identity provider.
type Metadata struct {
	EntityID string
	// Certificates hold the keys that may sign responses. Their validity dates and issuers are ignored.
	Certificates []*x509.Certificate
	// ValidUntil is zero if the metadata does not expire.
	ValidUntil          time.Time
	WantsSignedRequests bool

	loginURL string
	entity   *saml.EntityDescriptor
}

// OpenMetadata is [ReadMetadata] for a file.
func OpenMetadata(path string) (*Metadata, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return ReadMetadata(file)
}

// ReadMetadata parses an identity provider's metadata. It rejects metadata with which no login could work.
func ReadMetadata(source io.Reader) (*Metadata, error) {
	data, err := io.ReadAll(io.LimitReader(source, maxMetadata+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxMetadata {
		return nil, fmt.Errorf("it is larger than %d bytes; give the metadata of one provider, not of a federation", maxMetadata)
	}
	entity, err := samlsp.ParseMetadata(data)
	if err != nil {
		return nil, fmt.Errorf("it is not the SAML metadata of one identity provider: %.200s", err.Error())
	}
	m := &Metadata{EntityID: entity.EntityID, ValidUntil: entity.ValidUntil, entity: entity}
	m.loginURL = (&saml.ServiceProvider{IDPMetadata: entity}).GetSSOBindingLocation(saml.HTTPRedirectBinding)
	for _, role := range entity.IDPSSODescriptors {
		if err := m.addRole(role); err != nil {
			return nil, err
		}
	}
	if err := m.validate(); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Metadata) validate() error {
	if len(m.entity.IDPSSODescriptors) == 0 {
		return errors.New("it describes no identity provider (IDPSSODescriptor)")
	}
	if m.EntityID == "" || plaintext.Check(m.EntityID, maxEntityID) != nil {
		return errors.New("it has no usable entityID")
	}
	if _, err := weburl.Parse(m.loginURL); err != nil {
		return errors.New("it has no http or https address for signing in by HTTP-Redirect; switch that binding on at the provider")
	}
	if len(m.Certificates) == 0 || len(m.Certificates) > maxCertificates {
		return fmt.Errorf("it has %d signing certificates, and needs 1 to %d", len(m.Certificates), maxCertificates)
	}
	return nil
}

// addRole adds the signing certificates of an IDPSSODescriptor. The earliest expiry applies to the whole metadata.
func (m *Metadata) addRole(role saml.IDPSSODescriptor) error {
	if role.ValidUntil != nil && !role.ValidUntil.IsZero() {
		if m.ValidUntil.IsZero() || role.ValidUntil.Before(m.ValidUntil) {
			m.ValidUntil = *role.ValidUntil
		}
	}
	if role.WantAuthnRequestsSigned != nil && *role.WantAuthnRequestsSigned {
		m.WantsSignedRequests = true
	}
	for _, key := range role.KeyDescriptors {
		if key.Use != "" && key.Use != "signing" {
			continue
		}
		for _, encoded := range key.KeyInfo.X509Data.X509Certificates {
			certificate, err := parseCertificate(encoded.Data)
			if err != nil {
				return fmt.Errorf("a signing certificate in it cannot be read: %w", err)
			}
			m.Certificates = append(m.Certificates, certificate)
		}
	}
	return nil
}

func parseCertificate(encoded string) (*x509.Certificate, error) {
	der, err := decodeBase64(encoded)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// CheckExpiry returns an error if the metadata has expired.
func (m *Metadata) CheckExpiry(now time.Time) error {
	if !m.ValidUntil.IsZero() && !now.Before(m.ValidUntil) {
		return fmt.Errorf("it expired at %s (validUntil)", m.ValidUntil.UTC().Format(time.RFC3339))
	}
	return nil
}

// decodeBase64 reads base64 that may be broken into indented lines.
func decodeBase64(text string) ([]byte, error) {
	return base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
}
