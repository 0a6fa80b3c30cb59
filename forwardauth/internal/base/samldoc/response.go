package samldoc

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/crewjam/saml"
)

const maxResponse = 512 << 10

// ErrSignature means that a signature matches no key in the metadata. Newer metadata may have the key.
var ErrSignature = errors.New("its signature is not good for any certificate in the metadata")

// Declined is the error for a response whose status is not Success. Its value is the last part of the status code.
// Such a response may be unsigned, so the value cannot be trusted.
type Declined string

func (d Declined) Error() string {
	return fmt.Sprintf("its status is %.80q", string(d))
}

// Assertion is what a provider has signed about a person.
type Assertion struct {
	ID string
	// NameID is empty if it is transient, because it then identifies one login instead of a person.
	NameID        string
	NameIDIsEmail bool
	// Attributes are keyed by Name. FriendlyName is ignored, because it is not an identifier.
	Attributes map[string][]string
	// AuthnInstant and AuthnContextClass say when and how the person signed in at the provider.
	AuthnInstant      time.Time
	AuthnContextClass string
	// SessionEnds is zero if the provider does not limit the session.
	SessionEnds time.Time
}

// ReadResponse verifies a posted SAMLResponse. It checks the signature of the assertion or of the enclosing response,
// the issuer, audience, recipient and validity period, and that the response answers the request with this id. It returns
// only data that the signature covers.
func (c Consumer) ReadResponse(provider *Metadata, posted, requestID string, now time.Time) (*Assertion, error) {
	document, err := decodeBase64(posted)
	switch {
	case err != nil || len(document) == 0:
		return nil, errors.New("it is missing, or not base64")
	case len(document) > maxResponse:
		return nil, fmt.Errorf("it is larger than %d bytes", maxResponse)
	case bytes.Contains(document, []byte("<!DOCTYPE")):
		return nil, errors.New("it has a DOCTYPE")
	}
	if err := checkStructure(document); err != nil {
		return nil, err
	}
	sp := c.serviceProvider(now)
	sp.IDPMetadata = provider.entity
	signed, err := sp.ParseXMLResponse(document, []string{requestID}, c.URL)
	if err != nil {
		return nil, explain(err)
	}
	assertion := newAssertion(signed)
	switch {
	case assertion.ID == "" || assertion.AuthnInstant.IsZero():
		return nil, errors.New("its assertion has no ID, or no AuthnInstant")
	case !assertion.SessionEnds.IsZero() && !now.Before(assertion.SessionEnds):
		return nil, errors.New("the session that it allows is over (SessionNotOnOrAfter)")
	}
	return assertion, nil
}

// explain extracts the cause that the library hides in its error. It truncates the text, which may quote the sender's input.
func explain(err error) error {
	if invalid, isInvalid := errors.AsType[*saml.InvalidResponseError](err); isInvalid {
		err = invalid.PrivateErr
	}
	status, declined := errors.AsType[saml.ErrBadStatus](err)
	switch {
	case declined:
		return Declined(status.Status[strings.LastIndexByte(status.Status, ':')+1:])
	case errors.Is(err, saml.ErrDecryptionFailed):
		return errors.New("it is encrypted, and Postern has no key: switch encryption off at the provider")
	case errors.Is(err, saml.ErrRequestIDMismatch):
		return errors.New("it does not answer the request that this browser made (InResponseTo)")
	case errors.Is(err, saml.ErrInvalidSignature):
		return fmt.Errorf("%w: %.300s", ErrSignature, err.Error())
	}
	return fmt.Errorf("%.500s", err.Error())
}

// newAssertion copies the fields that Postern uses. The library has already checked that there is a NameID and an
// AuthnStatement.
func newAssertion(signed *saml.Assertion) *Assertion {
	name := signed.Subject.NameID
	login := signed.AuthnStatements[0]
	assertion := &Assertion{
		ID:            signed.ID,
		NameID:        persistentID(name),
		NameIDIsEmail: name.Format == string(saml.EmailAddressNameIDFormat),
		Attributes:    map[string][]string{},
		AuthnInstant:  login.AuthnInstant,
	}
	if class := login.AuthnContext.AuthnContextClassRef; class != nil {
		assertion.AuthnContextClass = trimXMLSpace(class.Value)
	}
	if login.SessionNotOnOrAfter != nil {
		assertion.SessionEnds = *login.SessionNotOnOrAfter
	}
	for _, statement := range signed.AttributeStatements {
		for _, attribute := range statement.Attributes {
			for _, value := range attribute.Values {
				text := trimXMLSpace(value.Value)
				if value.NameID != nil {
					// The value of eduPersonTargetedID is a nested NameID.
					text = persistentID(value.NameID)
				}
				if text != "" {
					assertion.Attributes[attribute.Name] = append(assertion.Attributes[attribute.Name], text)
				}
			}
		}
	}
	return assertion
}

// persistentID returns the value of a NameID, or "" if it is transient.
func persistentID(name *saml.NameID) string {
	if trimXMLSpace(name.Format) == string(saml.TransientNameIDFormat) {
		return ""
	}
	return trimXMLSpace(name.Value)
}

// trimXMLSpace removes only the white space that XML defines. Removing other spaces could make the ids of two people equal.
func trimXMLSpace(text string) string {
	return strings.Trim(text, " \t\r\n")
}
