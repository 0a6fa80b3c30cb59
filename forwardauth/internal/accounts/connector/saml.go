package connector

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
)

// SAML is the protocol of a SAML 2.0 identity provider. Every login begins here.
type SAML struct {
	// Consumer is Postern, as this provider knows it.
	Consumer samldoc.Consumer
	*metadataSource
	provider *Provider
}

func newSAML(p *Provider) (*SAML, error) {
	address, err := url.Parse(p.env.Settings.URL + "/auth/" + p.Name)
	if err != nil {
		return nil, err
	}
	return &SAML{
		Consumer:       samldoc.Consumer{EntityID: address.String() + "/metadata", URL: *address},
		metadataSource: &metadataSource{provider: p},
		provider:       p,
	}, nil
}

// SAML returns the provider's protocol, or nil if it has another.
func (p *Provider) SAML() *SAML {
	s, _ := p.protocol.(*SAML)
	return s
}

// requestID ties a response to the browser that holds the flow. An XML id cannot begin with a digit.
func requestID(flow Flow) string { return "_" + flow.Nonce }

func (s *SAML) loginURL(ctx context.Context, flow Flow) (string, error) {
	metadata, err := s.current(ctx)
	if err != nil {
		return "", err
	}
	return s.Consumer.LoginURL(metadata, samldoc.Request{ID: requestID(flow), RelayState: flow.State, Anew: flow.Again}, s.provider.env.Now())
}

func (s *SAML) exchange(ctx context.Context, posted string, flow Flow) (*Profile, error) {
	metadata, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	p := s.provider
	assertion, err := s.readResponse(ctx, metadata, posted, flow)
	if errors.Is(err, samldoc.ErrSignature) {
		if newer := s.after(ctx, metadata); newer != metadata {
			assertion, err = s.readResponse(ctx, newer, posted, flow)
		}
	}
	if errors.Is(err, errBusy) {
		return nil, err
	}
	if err != nil {
		return nil, s.refuse(err)
	}
	profile, err := p.readAttributes(assertion)
	if err == nil {
		err = p.checkAnew(flow, profile)
	}
	if err != nil {
		return nil, s.refuse(err)
	}
	profile.Once = []string{"request " + requestID(flow), "assertion " + assertion.ID}
	return profile, nil
}

// readResponse holds a turn only while it parses, and never while metadata is fetched.
func (s *SAML) readResponse(ctx context.Context, metadata *samldoc.Metadata, posted string, flow Flow) (*samldoc.Assertion, error) {
	if err := samlParsing.enter(ctx); err != nil {
		return nil, err
	}
	defer samlParsing.leave()
	return s.Consumer.ReadResponse(metadata, posted, requestID(flow), s.provider.env.Now())
}

// refuse tells the log why, and the sender only that.
func (s *SAML) refuse(why error) error {
	p := s.provider
	refused := refusal.New(http.StatusForbidden, "The answer from %s could not be accepted. Try again, or ask an administrator.", p.Label)
	if status, declined := errors.AsType[samldoc.Declined](why); declined {
		refused = refusal.New(http.StatusForbidden, "%s did not sign you in. It said: %s", p.Label, plaintext.Clean(string(status), 80))
	}
	return refused.Because(fmt.Errorf("provider %s: SAML response: %w", p.Name, why))
}

// Limits on the responses that one process handles at once. Each that waits holds its request's body.
const (
	maxParsing        = 2
	maxWaitingToParse = 64
)

var (
	// samlParsing is shared by all providers, and by the engines that overlap in a reload.
	samlParsing = newParseQueue()

	errBusy = &refusal.Refusal{
		Status:     http.StatusServiceUnavailable,
		Message:    "Too many people are signing in at once. Try again in a moment.",
		RetryAfter: 5 * time.Second,
	}
)

// parseQueue bounds the memory that anonymous posts can claim.
type parseQueue struct {
	places chan struct{} // one for each response that is being parsed or is waiting
	turns  chan struct{} // one for each response that is being parsed
}

func newParseQueue() *parseQueue {
	return &parseQueue{
		places: make(chan struct{}, maxParsing+maxWaitingToParse),
		turns:  make(chan struct{}, maxParsing),
	}
}

// enter waits for a turn, which the caller ends with leave. It returns errBusy if the queue is full or ctx ends.
func (q *parseQueue) enter(ctx context.Context) error {
	select {
	case q.places <- struct{}{}:
	default:
		return errBusy
	}
	select {
	case q.turns <- struct{}{}:
		return nil
	case <-ctx.Done():
		<-q.places
		return errBusy
	}
}

func (q *parseQueue) leave() {
	<-q.turns
	<-q.places
}
