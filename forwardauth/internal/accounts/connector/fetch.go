package connector

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// maxPages bounds a list that comes in pages. A longer one fails the login,
// rather than leave out a group that a deny rule names.
const maxPages = 60

// statusError is an API's answer other than 200.
type statusError struct {
	path   string
	status int
}

func (e statusError) Error() string { return fmt.Sprintf("GET %s: status %d", e.path, e.status) }

func (e statusError) Is(target error) bool {
	return target == ErrWithheld && e.status >= http.StatusBadRequest && e.status < http.StatusInternalServerError
}

func (p *Provider) getJSON(ctx context.Context, address string, tokens *oauth2.Token, into any) (http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+tokens.AccessToken)
	request.Header.Set("Accept", "application/json")
	response, err := p.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, statusError{path: request.URL.Path, status: response.StatusCode}
	}
	if err := json.NewDecoder(response.Body).Decode(into); err != nil {
		return nil, fmt.Errorf("GET %s: %w", request.URL.Path, err)
	}
	return response.Header, nil
}

// getPages reads every page of a list under the provider's API. Each call of
// read returns the address of the next page, or "".
func getPages[Page any](ctx context.Context, p *Provider, path string, tokens *oauth2.Token, read func(Page, http.Header) string) error {
	api, _ := weburl.Parse(p.APIURL)
	address := p.APIURL + path
	for range maxPages {
		var page Page
		header, err := p.getJSON(ctx, address, tokens, &page)
		if err != nil {
			return err
		}
		address = read(page, header)
		if address == "" {
			return nil
		}
		if next, err := weburl.Parse(address); err != nil || next.Origin() != api.Origin() {
			return fmt.Errorf("GET %s: the next page is on another host, which must not see the token", path)
		}
	}
	return fmt.Errorf("%w: GET %s: more than %d pages", ErrWithheld, path, maxPages)
}
