package connector

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// How a re-check fails. Any other error may be an outage, or Postern's own fault.
var (
	// ErrRefused is a no to one token, in whatever words.
	ErrRefused = errors.New("the provider refuses this person's token")
	// ErrGone is the refusal which says that the token is revoked or expired.
	ErrGone = fmt.Errorf("%w for good", ErrRefused)
	// ErrReplaced is how Dex refuses any token, also one that the person's next login replaced.
	ErrReplaced = fmt.Errorf("%w as unknown", ErrRefused)
	// ErrWithheld is neither yes nor no, from a provider that is up. It may be the
	// person's own doing, as by using up their rate limit.
	ErrWithheld = errors.New("the provider will not describe this person")
)

// Token is what one login leaves to ask the provider again with. It is stored.
type Token struct {
	Refresh string `json:"refresh_token,omitempty"`
	Access  string `json:"access_token,omitempty"`
	// SessionBound says that it ends with the person's session at the provider.
	SessionBound bool `json:"session_bound,omitempty"`
	// Directory names the one at which the person signed in, in place of all the above.
	Directory string `json:"directory,omitempty"`
}

// Refresh asks about a subject again. The profile is nil if the provider only
// shows that it still knows them. Keep the returned token even after an error:
// the old one may be spent.
func (p *Provider) Refresh(ctx context.Context, subject string, held Token) (*Profile, Token, error) {
	if d, is := p.protocol.(*directory); is {
		profile, err := d.refresh(ctx, subject, held)
		return profile, held, err
	}
	calls, cancel := p.bounded(ctx)
	defer cancel()
	tokens := &oauth2.Token{AccessToken: held.Access}
	if held.Refresh != "" {
		var err error
		tokens, err = p.requestTokens(calls, func(client *oauth2.Config) (*oauth2.Token, error) {
			return client.TokenSource(calls, &oauth2.Token{RefreshToken: held.Refresh}).Token()
		})
		if err != nil {
			return nil, held, p.classify(ctx, err)
		}
		held.Refresh = tokens.RefreshToken
	}
	profile, err := p.profile(calls, tokens, "")
	switch {
	case profile != nil && profile.Subject != subject:
		return nil, held, fmt.Errorf("%w: it answered about someone else", ErrWithheld)
	case refusal.As(err) != nil: // their tenant is no longer admitted
		err = fmt.Errorf("%w: %s", ErrGone, err.Error())
	case err != nil && held.Refresh != "" && !errors.Is(err, ErrRefused): // it has just answered, so it is up
		err = fmt.Errorf("%w: %w", ErrWithheld, err)
	}
	return profile, held, err
}

// classify says what a failed refresh means for the person.
func (p *Provider) classify(ctx context.Context, err error) error {
	var kind error
	failed, answered := errors.AsType[*tokenError](err)
	switch {
	case answered && (failed.refusesSecret() || failed.refusesRate()):
		return err
	case answered && failed.status < http.StatusInternalServerError && !slices.Contains([]string{"", "server_error", "temporarily_unavailable"}, failed.code):
		kind = failed.refusal()
	case p.answersOtherwise(ctx):
		kind = ErrWithheld
	default:
		return err
	}
	return fmt.Errorf("%w: %w", kind, err)
}

// answersOtherwise asks for the discovery document, to tell an outage from a failure for one person.
func (p *Provider) answersOtherwise(ctx context.Context) bool {
	if p.endpoint != nil {
		return false
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(p.Issuer, "/")+"/.well-known/openid-configuration", nil)
	if err != nil {
		return false
	}
	response, err := p.prober.Do(request)
	if err != nil {
		return false
	}
	_ = response.Body.Close()
	// A page that says "back soon" may come with status 200.
	return response.StatusCode == http.StatusOK && !strings.Contains(response.Header.Get("Content-Type"), "html")
}

const invalidRequest = "invalid_request"

// tokenError is the token endpoint's answer, without its body: that may repeat what was sent.
type tokenError struct {
	status            int
	code, description string
}

func (e *tokenError) Error() string {
	return fmt.Sprintf("token endpoint: status %d, error %.80q: %.300q", e.status, e.code, e.description)
}

func (e *tokenError) revoked() bool {
	return e.code == "invalid_grant" || e.code == "bad_refresh_token"
}

// refusesSecret goes by the status too: Auth0 calls a wrong secret access_denied.
func (e *tokenError) refusesSecret() bool {
	return slices.Contains([]string{"invalid_client", "unauthorized_client", "incorrect_client_credentials"}, e.code) ||
		e.status == http.StatusUnauthorized && !e.revoked()
}

func (e *tokenError) refusesRate() bool {
	return e.status == http.StatusTooManyRequests || e.code == "slow_down" || e.code == "too_many_requests"
}

func (e *tokenError) refusal() error {
	switch {
	case e.revoked():
		return ErrGone
	case e.code == invalidRequest:
		return ErrReplaced
	}
	return ErrRefused
}
