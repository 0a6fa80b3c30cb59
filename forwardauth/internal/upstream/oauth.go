package upstream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/config"
)

func (p *Provider) oauthClient(ctx context.Context) (*oauth2.Config, error) {
	client := &oauth2.Config{
		ClientID: p.ClientID, ClientSecret: p.ClientSecret, RedirectURL: p.env.Settings.URL + "/auth/" + p.Name,
		Scopes: slices.Clone(p.scopes),
	}
	if p.endpoint != nil {
		client.Endpoint = *p.endpoint
	} else {
		found, err := p.discover(ctx)
		if err != nil {
			return nil, err
		}
		client.Endpoint = found.Endpoint()
		// Asking for one that the provider does not know fails the login at some.
		for _, scope := range found.Scopes {
			if scope == "groups" || scope == "offline_access" && p.Recheck != config.Off {
				client.Scopes = append(client.Scopes, scope)
			}
		}
	}
	for _, scope := range p.Scopes {
		name, drop := strings.CutPrefix(scope, "-")
		client.Scopes = slices.DeleteFunc(client.Scopes, func(other string) bool { return other == name })
		if !drop {
			client.Scopes = append(client.Scopes, name)
		}
	}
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
	var refused *oauth2.RetrieveError
	for _, inParams := range []bool{p.usesParams.Load(), !p.usesParams.Load()} {
		if client.Endpoint.AuthStyle = oauth2.AuthStyleInHeader; inParams {
			client.Endpoint.AuthStyle = oauth2.AuthStyleInParams
		}
		tokens, err := request(client)
		if err == nil {
			p.usesParams.Store(inParams)
			return tokens, nil
		}
		if !errors.As(err, &refused) {
			return nil, fmt.Errorf("token endpoint: %w", err)
		}
		if refused.ErrorCode != "invalid_client" && refused.ErrorCode != "invalid_request" &&
			(refused.ErrorCode != "" || refused.Response.StatusCode != http.StatusUnauthorized) {
			break
		}
	}
	// The body is left out: it may repeat what was sent.
	err = fmt.Errorf("token endpoint: status %d, error %.80q: %.300q", refused.Response.StatusCode, refused.ErrorCode, refused.ErrorDescription)
	if refused.Response.StatusCode < http.StatusInternalServerError && (refused.ErrorCode == "invalid_grant" || refused.ErrorCode == "bad_refresh_token") {
		err = fmt.Errorf("%w: %w", ErrGone, err)
	}
	return nil, err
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
