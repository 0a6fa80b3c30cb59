package oauth

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// maxPages limits a paginated list. A longer list fails the login, because a partial list could leave out a group that
// a deny rule names.
const maxPages = 60

// statusError is an API response with a status other than 200.
type statusError struct {
	path   string
	status int
}

func (e statusError) Error() string {
	return fmt.Sprintf("GET %s: status %d", e.path, e.status)
}

// Is makes a 4xx status match [connector.ErrInconclusive]: the provider is up, but does not describe the person.
func (e statusError) Is(target error) bool {
	return target == connector.ErrInconclusive && e.status >= http.StatusBadRequest && e.status < http.StatusInternalServerError
}

// getJSON calls an API with the person's access token, and decodes the response into result.
func (c *client) getJSON(ctx context.Context, address string, tokens *oauth2.Token, result any) (http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+tokens.AccessToken)
	request.Header.Set("Accept", "application/json")
	response, err := c.httpClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, statusError{path: request.URL.Path, status: response.StatusCode}
	}
	if err := json.NewDecoder(response.Body).Decode(result); err != nil {
		return nil, fmt.Errorf("GET %s: %w", request.URL.Path, err)
	}
	return response.Header, nil
}

// getPages reads every page of a list in the provider's API. It calls read with each page, and read returns the address
// of the next page, or "" after the last.
func getPages[Page any](ctx context.Context, c *client, path string, tokens *oauth2.Token, read func(Page, http.Header) string) error {
	// The address was validated with the configuration.
	api, _ := weburl.Parse(c.settings.APIURL)
	address := c.settings.APIURL + path
	for range maxPages {
		var content Page
		header, err := c.getJSON(ctx, address, tokens, &content)
		if err != nil {
			return err
		}
		address = read(content, header)
		if address == "" {
			return nil
		}
		if !hasOrigin(address, api.Origin()) {
			return fmt.Errorf("GET %s: the next page is on another host, which must not see the token", path)
		}
	}
	return fmt.Errorf("%w: GET %s: more than %d pages", connector.ErrInconclusive, path, maxPages)
}

func hasOrigin(address, origin string) bool {
	parsed, err := weburl.Parse(address)
	if err != nil {
		return false
	}
	return parsed.Origin() == origin
}
