package connector

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/oauth2"
)

func (p *Provider) oauthClient(ctx context.Context) (*oauth2.Config, error) {
	client := &oauth2.Config{ClientID: p.ClientID, ClientSecret: p.ClientSecret, RedirectURL: p.env.Settings.URL + "/auth/" + p.Name}
	if p.endpoint != nil {
		client.Endpoint = *p.endpoint
		return client, nil
	}
	found, err := p.discover(ctx)
	if err != nil {
		return nil, err
	}
	client.Endpoint = found.Endpoint()
	return client, nil
}

// requestTokens calls the token endpoint. If the client's secret is refused it
// tries the other way of sending it, and remembers what worked. The library's
// own guessing retries after any error, which would spend a token twice.
func (p *Provider) requestTokens(ctx context.Context, request func(*oauth2.Config) (*oauth2.Token, error)) (*oauth2.Token, error) {
	client, err := p.oauthClient(ctx)
	if err != nil {
		return nil, err
	}
	var last *tokenError
	for _, inParams := range []bool{p.usesParams.Load(), !p.usesParams.Load()} {
		client.Endpoint.AuthStyle = oauth2.AuthStyleInHeader
		if inParams {
			client.Endpoint.AuthStyle = oauth2.AuthStyleInParams
		}
		tokens, err := request(client)
		if err == nil {
			p.usesParams.Store(inParams)
			p.secretWorked.Store(true)
			return tokens, nil
		}
		refused, answered := errors.AsType[*oauth2.RetrieveError](err)
		if !answered {
			return nil, fmt.Errorf("token endpoint: %w", err)
		}
		failed := &tokenError{status: refused.Response.StatusCode, code: refused.ErrorCode, description: refused.ErrorDescription}
		// This may mean no more than that the secret came the wrong way.
		unclear := failed.code == invalidRequest && (last != nil || !p.secretWorked.Load())
		if unclear && last != nil {
			break
		}
		last = failed
		if !unclear && !failed.refusesSecret() {
			break
		}
	}
	return nil, last
}

// plainOAuth2 is a provider that offers only a user-info URL.
func (p *Provider) plainOAuth2() dialect {
	return dialect{
		endpoint: &oauth2.Endpoint{AuthURL: p.AuthURL, TokenURL: p.TokenURL},
		profile: func(ctx context.Context, tokens *oauth2.Token, _ string) (*Profile, error) {
			var info claims
			if _, err := p.getJSON(ctx, p.UserinfoURL, tokens, &info); err != nil {
				return nil, err
			}
			profile, err := p.readClaims(info)
			if err == nil {
				profile.SaysGroups = true
			}
			return profile, err
		},
	}
}
