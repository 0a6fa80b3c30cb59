package samldoc

import (
	"encoding/xml"
	"net/url"
	"time"

	"github.com/crewjam/saml"
	dsig "github.com/russellhaering/goxmldsig"
)

// Consumer is Postern as one identity provider knows it. It has no key: its
// requests are not signed, and nothing can be encrypted to it.
type Consumer struct {
	EntityID string
	// URL is where responses are posted.
	URL url.URL
}

// Request is what a login asks of the provider.
type Request struct {
	// ID must come back in the response, under the signature.
	ID string
	// RelayState comes back beside it.
	RelayState string
	// Anew asks the provider not to rely on its own session.
	Anew bool
}

func (c Consumer) serviceProvider(now time.Time) *saml.ServiceProvider {
	return &saml.ServiceProvider{
		EntityID: c.EntityID, AcsURL: c.URL, Clock: dsig.NewFakeClockAt(now.UTC()),
		AssertionConsumerServiceBindings: []string{saml.HTTPPostBinding}, MetadataOmitValidUntil: true,
		RejectSHA1Signatures: true, RejectUnknownConditions: true, RejectExpiredIDPMetadata: true,
		// The metadata is what is trusted, and many providers keep one key past its certificate's end.
		IgnoreCertificateExpiry: true,
	}
}

// Metadata is the document to give to the provider. It never changes or expires.
func (c Consumer) Metadata() ([]byte, error) {
	sp := c.serviceProvider(time.Time{})
	sp.AuthnNameIDFormat = saml.PersistentNameIDFormat
	document, err := xml.MarshalIndent(sp.Metadata(), "", "  ")
	return []byte(xml.Header + string(document) + "\n"), err
}

// LoginURL carries a request to the provider.
func (c Consumer) LoginURL(provider *Metadata, request Request, now time.Time) (string, error) {
	sp := c.serviceProvider(now)
	// A provider fails a request for a format that it was not set up to give.
	sp.AuthnNameIDFormat = saml.UnspecifiedNameIDFormat
	message, err := sp.MakeAuthenticationRequest(provider.loginURL, saml.HTTPRedirectBinding, saml.HTTPPostBinding)
	if err != nil {
		return "", err
	}
	message.ID = request.ID
	if request.Anew {
		message.ForceAuthn = new(true)
	}
	address, err := message.Redirect(request.RelayState, sp)
	if err != nil {
		return "", err
	}
	return address.String(), nil
}
