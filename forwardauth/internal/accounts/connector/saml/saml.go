// Package saml is the connector for SAML 2.0 identity providers. Start with [New].
//
// Postern sends its request with the HTTP-Redirect binding, and receives the response with HTTP-POST. Every login must
// start at Postern. Package samldoc parses and verifies the XML. This package keeps the provider's metadata up to date,
// limits how many responses are parsed at once, and turns an assertion into a profile.
package saml

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// The fields of the form that a provider posts.
const (
	stateField    = "RelayState"
	responseField = "SAMLResponse"
)

// serviceProvider is the connector for one SAML identity provider.
type serviceProvider struct {
	env      *core.Env
	settings *config.Provider
	// consumer describes Postern as this provider knows it.
	consumer samldoc.Consumer
	metadata *metadataCache
}

var (
	_ connector.RedirectLogin     = (*serviceProvider)(nil)
	_ connector.FormPostCallback  = (*serviceProvider)(nil)
	_ connector.MetadataPublisher = (*serviceProvider)(nil)
	_ connector.HealthChecker     = (*serviceProvider)(nil)
)

// New builds the connector for a SAML identity provider.
func New(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	authorities, err := settings.Authorities()
	if err != nil {
		return nil, err
	}
	callback, err := url.Parse(env.Settings.URL + "/auth/" + settings.Name)
	if err != nil {
		return nil, err
	}
	return &serviceProvider{
		env:      env,
		settings: settings,
		consumer: samldoc.Consumer{EntityID: callback.String() + "/metadata", URL: *callback},
		metadata: &metadataCache{env: env, settings: settings, httpClient: outbound.NewClient(authorities)},
	}, nil
}

// Origin returns the provider's entity ID. It is empty until the metadata has been read, which every login does first.
func (s *serviceProvider) Origin() string {
	metadata := s.metadata.lastGood.Load()
	if metadata == nil {
		return ""
	}
	return metadata.EntityID
}

// Traits implements [connector.Connector].
func (s *serviceProvider) Traits() connector.Traits {
	return connector.Traits{}
}

// CallbackForm implements [connector.FormPostCallback].
func (s *serviceProvider) CallbackForm() connector.CallbackForm {
	return connector.CallbackForm{URL: s.consumer.URL.String(), StateField: stateField, ResponseField: responseField}
}

// Metadata implements [connector.MetadataPublisher].
func (s *serviceProvider) Metadata() ([]byte, string, error) {
	document, err := s.consumer.Metadata()
	if err != nil {
		return nil, "", err
	}
	return document, "application/samlmetadata+xml", nil
}

// requestID binds a response to the browser that holds the flow. It has a prefix because an XML id cannot start with a digit.
func requestID(flow connector.Flow) string {
	return "_" + flow.Nonce
}

// LoginURL implements [connector.RedirectLogin].
func (s *serviceProvider) LoginURL(ctx context.Context, flow connector.Flow, _ string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, connector.CallTimeout)
	defer cancel()
	metadata, err := s.metadata.current(ctx)
	if err != nil {
		return "", err
	}
	request := samldoc.Request{ID: requestID(flow), RelayState: flow.State, ForceAuthn: flow.Reauthenticate}
	return s.consumer.LoginURL(metadata, request, s.env.Now())
}

// Exchange implements [connector.RedirectLogin]. It returns no token, because SAML has no re-checks.
func (s *serviceProvider) Exchange(
	ctx context.Context,
	form url.Values,
	flow connector.Flow,
) (*connector.Profile, *connector.Token, error) {
	ctx, cancel := context.WithTimeout(ctx, connector.CallTimeout)
	defer cancel()
	metadata, err := s.metadata.current(ctx)
	if err != nil {
		return nil, nil, err
	}
	response := form.Get(responseField)
	assertion, err := s.readResponse(ctx, metadata, response, flow)
	if errors.Is(err, samldoc.ErrSignature) {
		// The provider may have changed its key since the metadata was read.
		if newer := s.metadata.newerThan(ctx, metadata); newer != metadata {
			assertion, err = s.readResponse(ctx, newer, response, flow)
		}
	}
	if errors.Is(err, errBusy) {
		return nil, nil, err
	}
	if err != nil {
		return nil, nil, s.refuse(err)
	}
	profile, err := s.profileFromAssertion(assertion)
	if err != nil {
		return nil, nil, s.refuse(err)
	}
	if err := flow.CheckReauthentication(profile, s.env.Now()); err != nil {
		return nil, nil, s.refuse(err)
	}
	profile.SingleUseIDs = []string{"request " + requestID(flow), "assertion " + assertion.ID}
	return profile, nil, nil
}

// readResponse holds a slot in the parse queue only while it parses, and never while metadata is fetched.
func (s *serviceProvider) readResponse(
	ctx context.Context,
	metadata *samldoc.Metadata,
	response string,
	flow connector.Flow,
) (*samldoc.Assertion, error) {
	if err := sharedParseQueue.enter(ctx); err != nil {
		return nil, err
	}
	defer sharedParseQueue.leave()
	return s.consumer.ReadResponse(metadata, response, requestID(flow), s.env.Now())
}

// refuse returns the refusal of a response. The cause goes to the log, and is not shown to the sender.
func (s *serviceProvider) refuse(cause error) error {
	label := s.settings.Label
	refused := refusal.New(http.StatusForbidden, "The answer from %s could not be accepted. Try again, or ask an administrator.", label)
	if status, declined := errors.AsType[samldoc.Declined](cause); declined {
		refused = refusal.New(http.StatusForbidden, "%s did not sign you in. It said: %s", label, plaintext.Clean(string(status), 80))
	}
	return refused.Because(fmt.Errorf("provider %s: SAML response: %w", s.settings.Name, cause))
}

// These limit the responses that one process handles at once. Each waiting response keeps its request body in memory.
const (
	maxParsing        = 2
	maxWaitingToParse = 64
)

var (
	// sharedParseQueue is shared by all providers, and by the old and the new engine during a reload.
	sharedParseQueue = newParseQueue()

	errBusy = &refusal.Refusal{
		Status:     http.StatusServiceUnavailable,
		Message:    "Too many people are signing in at once. Try again in a moment.",
		RetryAfter: 5 * time.Second,
	}
)

// parseQueue limits the memory that anonymous requests can make Postern use.
type parseQueue struct {
	admitted chan struct{} // holds one element for each response that is being parsed or is waiting
	parsing  chan struct{} // holds one element for each response that is being parsed
}

func newParseQueue() *parseQueue {
	return &parseQueue{
		admitted: make(chan struct{}, maxParsing+maxWaitingToParse),
		parsing:  make(chan struct{}, maxParsing),
	}
}

// enter waits for a slot, which the caller releases with leave. It returns errBusy if the queue is full or ctx ends.
func (q *parseQueue) enter(ctx context.Context) error {
	select {
	case q.admitted <- struct{}{}:
	default:
		return errBusy
	}
	select {
	case q.parsing <- struct{}{}:
		return nil
	case <-ctx.Done():
		<-q.admitted
		return errBusy
	}
}

func (q *parseQueue) leave() {
	<-q.parsing
	<-q.admitted
}
