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

// ErrSignature means that no key in the metadata made a signature. Newer metadata may hold it.
var ErrSignature = errors.New("its signature is not good for any certificate in the metadata")

// Declined is a response in which the provider signs nobody in. It is the
// status code's last word, and need not have been signed.
type Declined string

func (d Declined) Error() string { return fmt.Sprintf("its status is %.80q", string(d)) }

// Assertion is what a provider has signed about a person.
type Assertion struct {
	ID string
	// NameID is empty if it is transient, and so names one login and not a person.
	NameID        string
	NameIDIsEmail bool
	// Attributes go by Name. A FriendlyName identifies nothing.
	Attributes map[string][]string
	// ProvedAt and ProvedBy say when and how the person signed in there.
	ProvedAt time.Time
	ProvedBy string
	// SessionEnds is zero if the provider sets no bound.
	SessionEnds time.Time
}

// ReadResponse checks a posted SAMLResponse: the signature of the assertion or of the
// response around it, its issuer, audience, recipient and times, and that it answers
// the request with this id. It reads only what that signature covers.
func (c Consumer) ReadResponse(provider *Metadata, posted, requestID string, now time.Time) (*Assertion, error) {
	document, err := decode(posted)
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
	assertion := reduce(signed)
	switch {
	case assertion.ID == "" || assertion.ProvedAt.IsZero():
		return nil, errors.New("its assertion has no ID, or no AuthnInstant")
	case !assertion.SessionEnds.IsZero() && !now.Before(assertion.SessionEnds):
		return nil, errors.New("the session that it allows is over (SessionNotOnOrAfter)")
	}
	return assertion, nil
}

// explain gives the cause that the library hides, cut short: it may quote the sender.
func explain(err error) error {
	if invalid, is := errors.AsType[*saml.InvalidResponseError](err); is {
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

// reduce relies on the library's having found a NameID and an AuthnStatement.
func reduce(signed *saml.Assertion) *Assertion {
	name := signed.Subject.NameID
	login := signed.AuthnStatements[0]
	assertion := &Assertion{
		ID: signed.ID, NameID: lasting(name), NameIDIsEmail: name.Format == string(saml.EmailAddressNameIDFormat),
		Attributes: map[string][]string{}, ProvedAt: login.AuthnInstant,
	}
	if class := login.AuthnContext.AuthnContextClassRef; class != nil {
		assertion.ProvedBy = trim(class.Value)
	}
	if login.SessionNotOnOrAfter != nil {
		assertion.SessionEnds = *login.SessionNotOnOrAfter
	}
	for _, statement := range signed.AttributeStatements {
		for _, attribute := range statement.Attributes {
			for _, value := range attribute.Values {
				text := trim(value.Value)
				if value.NameID != nil { // as eduPersonTargetedID has it
					text = lasting(value.NameID)
				}
				if text != "" {
					assertion.Attributes[attribute.Name] = append(assertion.Attributes[attribute.Name], text)
				}
			}
		}
	}
	return assertion
}

func lasting(name *saml.NameID) string {
	if trim(name.Format) == string(saml.TransientNameIDFormat) {
		return ""
	}
	return trim(name.Value)
}

// trim drops XML's own white space only: with any other, two people's ids could become one.
func trim(text string) string { return strings.Trim(text, " \t\r\n") }
