package samldoc

import (
	"encoding/xml"
	"net/url"
	"time"

	"github.com/crewjam/saml"
	dsig "github.com/russellhaering/goxmldsig"
)

// Consumer is Postern in the role of a SAML service provider, as one identity provider knows it. It has no key, so its
// requests are not signed and it cannot receive encrypted assertions.
type Consumer struct {
	EntityID string
	// URL is the assertion consumer service, to which responses are posted.
	URL url.URL
}

// Request holds the variable parts of an authentication request.
type Request struct {
	// ID must be repeated in the signed part of the response.
	ID string
	// RelayState is returned next to the response, and is not signed.
	RelayState string
	// ForceAuthn asks the provider not to rely on its own session.
	ForceAuthn bool
}

func (c Consumer) serviceProvider(now time.Time) *saml.ServiceProvider {
	return &saml.ServiceProvider{
		EntityID:                         c.EntityID,
		AcsURL:                           c.URL,
		Clock:                            dsig.NewFakeClockAt(now.UTC()),
		AssertionConsumerServiceBindings: []string{saml.HTTPPostBinding},
		MetadataOmitValidUntil:           true,
		RejectSHA1Signatures:             true,
		RejectUnknownConditions:          true,
		RejectExpiredIDPMetadata:         true,
		// Trust comes from the metadata, and many providers keep using a key after its certificate has expired.
		IgnoreCertificateExpiry: true,
	}
}

// Metadata returns the document that describes Postern to the provider. It never changes or expires.
func (c Consumer) Metadata() ([]byte, error) {
	sp := c.serviceProvider(time.Time{})
	sp.AuthnNameIDFormat = saml.PersistentNameIDFormat
	document, err := xml.MarshalIndent(sp.Metadata(), "", "  ")
	if err != nil {
		return nil, err
	}
	return []byte(xml.Header + string(document) + "\n"), nil
}

// LoginURL returns the address that sends a request to the provider with the HTTP-Redirect binding.
func (c Consumer) LoginURL(provider *Metadata, request Request, now time.Time) (string, error) {
	sp := c.serviceProvider(now)
	// A provider rejects a request for a NameID format that it was not set up to issue, so none is requested.
	sp.AuthnNameIDFormat = saml.UnspecifiedNameIDFormat
	message, err := sp.MakeAuthenticationRequest(provider.loginURL, saml.HTTPRedirectBinding, saml.HTTPPostBinding)
	if err != nil {
		return "", err
	}
	message.ID = request.ID
	if request.ForceAuthn {
		message.ForceAuthn = new(true)
	}
	address, err := message.Redirect(request.RelayState, sp)
	if err != nil {
		return "", err
	}
	return address.String(), nil
}
