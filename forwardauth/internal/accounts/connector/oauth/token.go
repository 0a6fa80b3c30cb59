package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
)

const invalidRequest = "invalid_request"

// oauthConfig returns the client's settings in the form that the OAuth library needs.
func (c *client) oauthConfig(ctx context.Context) (*oauth2.Config, error) {
	oauthConfig := &oauth2.Config{ClientID: c.settings.ClientID, ClientSecret: c.settings.ClientSecret, RedirectURL: c.redirectURI()}
	if !c.isOpenID() {
		oauthConfig.Endpoint = *c.variant.endpoint
		return oauthConfig, nil
	}
	discovered, err := c.discover(ctx)
	if err != nil {
		return nil, err
	}
	oauthConfig.Endpoint = discovered.Endpoint()
	return oauthConfig, nil
}

// tokenRequest makes one request to the token endpoint.
type tokenRequest func(*oauth2.Config) (*oauth2.Token, error)

// requestTokens calls the token endpoint. If the provider rejects the client secret, it tries the other way of sending
// the secret, and remembers which way worked. The library's own detection is not used, because it retries after any
// error and would then use a code or a refresh token twice.
func (c *client) requestTokens(ctx context.Context, request tokenRequest) (*oauth2.Token, error) {
	oauthConfig, err := c.oauthConfig(ctx)
	if err != nil {
		return nil, err
	}
	inBody := c.sendsSecretInBody.Load()
	tokens, err := c.sendTokenRequest(oauthConfig, request, inBody)
	first, rejected := errors.AsType[*tokenError](err)
	if !rejected {
		return tokens, err
	}
	// Until the secret has been accepted once, invalid_request may only mean that it was sent in the wrong way.
	mayBeWrongWay := first.code == invalidRequest && !c.secretAccepted.Load()
	if !mayBeWrongWay && !first.rejectsSecret() {
		return nil, first
	}

	tokens, err = c.sendTokenRequest(oauthConfig, request, !inBody)
	second, rejected := errors.AsType[*tokenError](err)
	if rejected && second.code == invalidRequest {
		// The second way may be the wrong one, so the first answer says more.
		return nil, first
	}
	return tokens, err
}

// sendTokenRequest makes one attempt. If the endpoint answers with an error, it returns a [tokenError].
func (c *client) sendTokenRequest(oauthConfig *oauth2.Config, request tokenRequest, secretInBody bool) (*oauth2.Token, error) {
	oauthConfig.Endpoint.AuthStyle = oauth2.AuthStyleInHeader
	if secretInBody {
		oauthConfig.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	tokens, err := request(oauthConfig)
	if answer, answered := errors.AsType[*oauth2.RetrieveError](err); answered {
		return nil, &tokenError{status: answer.Response.StatusCode, code: answer.ErrorCode, description: answer.ErrorDescription}
	}
	if err != nil {
		return nil, fmt.Errorf("token endpoint: %w", err)
	}
	c.sendsSecretInBody.Store(secretInBody)
	c.secretAccepted.Store(true)
	return tokens, nil
}

// tokenError is an error response from the token endpoint. It leaves out the body, which may repeat the secrets that
// were sent.
type tokenError struct {
	status      int
	code        string
	description string
}

func (e *tokenError) Error() string {
	return fmt.Sprintf("token endpoint: status %d, error %.80q: %.300q", e.status, e.code, e.description)
}

func (e *tokenError) isRevoked() bool {
	return e.code == "invalid_grant" || e.code == "bad_refresh_token"
}

func (e *tokenError) rejectsSecret() bool {
	switch e.code {
	case "invalid_client", "unauthorized_client", "incorrect_client_credentials":
		return true
	default:
		// Auth0 answers a wrong secret with access_denied, so the status has to count as well.
		return e.status == http.StatusUnauthorized && !e.isRevoked()
	}
}

func (e *tokenError) isRateLimit() bool {
	return e.status == http.StatusTooManyRequests || e.code == "slow_down" || e.code == "too_many_requests"
}

// isServerFault reports whether the provider failed to handle the request, as opposed to rejecting it.
func (e *tokenError) isServerFault() bool {
	return e.status >= http.StatusInternalServerError || e.code == "" || e.code == "server_error" || e.code == "temporarily_unavailable"
}

// recheckError returns what the rejection of a refresh token means for a re-check.
func (e *tokenError) recheckError() error {
	switch {
	case e.isRevoked():
		return connector.ErrRevoked
	case e.code == invalidRequest:
		return connector.ErrReplaced
	default:
		return connector.ErrRefused
	}
}
