package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// Refresh implements [connector.Rechecker].
func (c *client) Refresh(ctx context.Context, subject string, stored connector.Token) (*connector.Profile, connector.Token, error) {
	callCtx, cancel := c.callContext(ctx)
	defer cancel()
	tokens := &oauth2.Token{AccessToken: stored.Access}
	if stored.Refresh != "" {
		refreshed, err := c.requestTokens(callCtx, func(oauthConfig *oauth2.Config) (*oauth2.Token, error) {
			return oauthConfig.TokenSource(callCtx, &oauth2.Token{RefreshToken: stored.Refresh}).Token()
		})
		if err != nil {
			return nil, stored, c.classifyRefreshError(ctx, err)
		}
		tokens = refreshed
		stored.Refresh = refreshed.RefreshToken
	}

	profile, err := c.variant.readProfile(callCtx, tokens, "")
	switch {
	case profile != nil && profile.Subject != subject:
		return nil, stored, fmt.Errorf("%w: it answered about someone else", connector.ErrInconclusive)
	case err == nil:
		return profile, stored, nil
	case refusal.As(err) != nil:
		// The person's tenant is no longer allowed.
		return profile, stored, fmt.Errorf("%w: %s", connector.ErrRevoked, err.Error())
	case stored.Refresh != "" && !errors.Is(err, connector.ErrRefused):
		// The token endpoint has just answered, so this is not an outage.
		return profile, stored, fmt.Errorf("%w: %w", connector.ErrInconclusive, err)
	default:
		return profile, stored, err
	}
}

// classifyRefreshError wraps a failed token request in the re-check error that says what it means for the person. It
// returns the error unchanged if it says nothing about the person.
func (c *client) classifyRefreshError(ctx context.Context, err error) error {
	if answer, answered := errors.AsType[*tokenError](err); answered {
		if answer.rejectsSecret() || answer.isRateLimit() {
			return err
		}
		if !answer.isServerFault() {
			return fmt.Errorf("%w: %w", answer.recheckError(), err)
		}
	}
	if c.servesDiscovery(ctx) {
		return fmt.Errorf("%w: %w", connector.ErrInconclusive, err)
	}
	return err
}

// servesDiscovery requests the discovery document, to distinguish an outage from a failure that affects one person.
func (c *client) servesDiscovery(ctx context.Context) bool {
	if !c.isOpenID() {
		return false
	}
	status, header, err := c.probe(ctx, c.discoveryURL())
	if err != nil {
		return false
	}
	// A maintenance page may be served with status 200.
	return status == http.StatusOK && !strings.Contains(header.Get("Content-Type"), "html")
}
