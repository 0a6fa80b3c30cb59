package connector

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Reach asks a provider for what it shows anyone: its discovery document or, lacking
// one, any answer from its token endpoint. It returns the provider's time, if given.
func (p *Provider) Reach(ctx context.Context) (time.Time, error) {
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	if p.protocol != nil {
		return p.protocol.reach(ctx)
	}
	address := strings.TrimSuffix(p.Issuer, "/") + "/.well-known/openid-configuration"
	if p.endpoint != nil {
		address = p.endpoint.TokenURL
	} else if _, err := p.discover(ctx); err != nil {
		return time.Time{}, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return time.Time{}, err
	}
	response, err := p.prober.Do(request)
	if err != nil {
		return time.Time{}, err
	}
	_ = response.Body.Close()
	if response.StatusCode >= http.StatusInternalServerError {
		return time.Time{}, fmt.Errorf("%s answers %d", address, response.StatusCode)
	}
	return timeOf(response), nil
}

// timeOf is zero if an answer does not tell the server's time.
func timeOf(response *http.Response) time.Time {
	date, err := http.ParseTime(response.Header.Get("Date"))
	if err != nil || response.Header.Get("Age") != "" { // a cache repeats an old date
		return time.Time{}
	}
	return date
}
