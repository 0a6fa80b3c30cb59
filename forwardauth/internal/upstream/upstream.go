// Package upstream speaks to identity providers, and reduces all their answers
// to a [Profile]. It knows nothing of accounts or sessions.
//
// What differs between types of provider lives in a dialect, one to a file.
package upstream

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/metrics"
	"github.com/postern/postern/forwardauth/internal/outbound"
	"github.com/postern/postern/forwardauth/internal/policy"
)

// callBudget bounds all the calls of one login or one re-check together.
const callBudget = 25 * time.Second

const (
	promptLogin   = "login"
	maxReloginAge = 5 * time.Minute
)

// How a re-check fails when the provider is not simply down.
var (
	ErrGone = errors.New("the provider no longer accepts this person's token")
	// ErrWithheld may be the person's own doing, as by using up their rate limit.
	ErrWithheld = errors.New("the provider will not describe this person")
)

// Profile is what a provider says about a person.
type Profile struct {
	Subject string
	// Handle is a readable name. Unless HandleIsTheirs, two people may share one.
	Handle         string
	HandleIsTheirs bool
	Email          string // verified, or empty
	Domain         string // what the provider vouches for, or empty
	DisplayName    string
	Groups, Orgs   []string
	SecondFactor   bool
	// AuthenticatedAt is zero if the provider does not say.
	AuthenticatedAt time.Time

	// A re-check may be silent on these, which is not the same as "none".
	SaysEmail, SaysGroups bool

	SessionID, IDToken string
}

// dialect is how one type of provider differs.
type dialect struct {
	scopes []string
	params map[string]string
	// again asks the provider to let the person choose or prove their account anew.
	again string
	// endpoint is set for providers without discovery.
	endpoint *oauth2.Endpoint
	profile  func(ctx context.Context, tokens *oauth2.Token, nonce string) (*Profile, error)
	// adjust corrects what the standard claims gave.
	adjust func(ctx context.Context, tokens *oauth2.Token, claims claims, profile *Profile) error
	// issuerOf returns the "iss" that a token with these claims must have.
	issuerOf func(discovered string, claims claims) (string, error)
}

// Provider is one configured provider. It contacts nothing until first used.
type Provider struct {
	*config.Provider
	Admission *policy.List

	dialect
	env        *core.Env
	client     *http.Client
	discovery  atomic.Pointer[discovery]
	usesParams atomic.Bool // the client secret goes in the body, not in a header
}

// Providers is all of them, in the config's order.
type Providers []*Provider

// New prepares the configured providers.
func New(env *core.Env) (Providers, error) {
	var all Providers
	for i := range env.Settings.Providers {
		settings := &env.Settings.Providers[i]
		authorities, err := settings.Authorities()
		if err != nil {
			return nil, err
		}
		p := &Provider{Provider: settings, Admission: settings.Admission(), env: env, client: outbound.NewClient(authorities)}
		p.client.Transport = watched{p.client.Transport, env.Metrics.ProviderUp, p.Name}
		p.dialect = map[string]func() dialect{
			config.OIDC: p.openID, config.Google: p.google, config.GitLab: p.openID,
			config.Entra: p.entra, config.GitHub: p.github, config.OAuth2: p.plainOAuth2,
		}[p.Type]()
		p.usesParams.Store(p.ClientSecret == "" || p.Type == config.GitHub)
		all = append(all, p)
	}
	return all, nil
}

// Named returns the provider with a name, or nil.
func (all Providers) Named(name string) *Provider {
	for _, p := range all {
		if p.Name == name {
			return p
		}
	}
	return nil
}

// OpenToAll reports that any stranger can found a group there, with any name.
func (p *Provider) OpenToAll() bool { return p.Type == config.GitHub || p.Type == config.GitLab }

// Flow is the secrets of one login.
type Flow struct {
	State, Nonce, Verifier string
	// Again asks the provider not to rely on its own session.
	Again bool
}

func (p *Provider) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(oidc.ClientContext(ctx, p.client), callBudget)
}

// LoginURL is where to send the browser.
func (p *Provider) LoginURL(ctx context.Context, flow Flow) (string, error) {
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	client, err := p.oauthClient(ctx)
	if err != nil {
		return "", err
	}
	params := map[string]string{}
	maps.Copy(params, p.params)
	maps.Copy(params, p.AuthParams)
	if flow.Again && p.again != "" && !strings.Contains(params["prompt"], p.again) {
		params["prompt"] = strings.TrimSpace(params["prompt"] + " " + p.again)
	}
	if flow.Again && p.again == promptLogin {
		params["max_age"] = "0" // which obliges it to send auth_time
	}
	if p.endpoint == nil {
		params["nonce"] = flow.Nonce
	}
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(flow.Verifier)}
	for name, value := range params {
		options = append(options, oauth2.SetAuthURLParam(name, value))
	}
	return client.AuthCodeURL(flow.State, options...), nil
}

// Exchange finishes a login from the callback's query. The tokens are nil if
// they would be of no use to [Provider.Refresh].
func (p *Provider) Exchange(ctx context.Context, callback url.Values, flow Flow) (*Profile, *oauth2.Token, error) {
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	// RFC 9207: a code from another provider must not be sent to this one.
	if issuer := callback.Get("iss"); issuer != "" && p.Type == config.OIDC && issuer != p.Issuer {
		return nil, nil, fmt.Errorf("the callback names the issuer %.200q", issuer)
	}
	tokens, err := p.requestTokens(ctx, func(client *oauth2.Config) (*oauth2.Token, error) {
		return client.Exchange(ctx, callback.Get("code"), oauth2.VerifierOption(flow.Verifier))
	})
	if err != nil {
		return nil, nil, err
	}
	profile, err := p.profile(ctx, tokens, flow.Nonce)
	if err != nil {
		return nil, nil, err
	}
	if p.again != promptLogin { // it cannot be made to ask anew, so an old time would be a dead end
		profile.AuthenticatedAt = time.Time{}
	}
	if at := profile.AuthenticatedAt; flow.Again && !at.IsZero() && p.env.Now().Sub(at) > maxReloginAge {
		return nil, nil, fmt.Errorf("it was asked for a new login, and reports one from %s", at.UTC().Format(time.RFC3339))
	}
	// GitHub's access tokens never expire, so they serve for asking again.
	if tokens.RefreshToken == "" && p.Type != config.GitHub {
		tokens = nil
	}
	return profile, tokens, nil
}

// Refresh asks about a person again. The profile is nil if the provider only
// shows that it still knows them. Keep the returned tokens even after an error:
// the old ones may be spent.
func (p *Provider) Refresh(ctx context.Context, tokens *oauth2.Token) (*Profile, *oauth2.Token, error) {
	ctx, cancel := p.bounded(ctx)
	defer cancel()
	if tokens.RefreshToken != "" {
		renewed, err := p.requestTokens(ctx, func(client *oauth2.Config) (*oauth2.Token, error) {
			return client.TokenSource(ctx, &oauth2.Token{RefreshToken: tokens.RefreshToken}).Token()
		})
		if err != nil {
			return nil, tokens, err
		}
		tokens = renewed
	}
	profile, err := p.profile(ctx, tokens, "")
	return profile, tokens, err
}

// watched keeps a provider's health gauge.
type watched struct {
	http.RoundTripper
	up   *prometheus.GaugeVec
	name string
}

func (w watched) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := w.RoundTripper.RoundTrip(request)
	w.up.WithLabelValues(w.name).Set(metrics.Truth(err == nil && response.StatusCode < http.StatusInternalServerError))
	return response, err
}
