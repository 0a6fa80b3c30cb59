// Package connector speaks to identity providers, and reduces all their answers
// to a [Profile]. It knows nothing of accounts or sessions.
//
// What differs between types of provider is listed in types.go: some traits, and a
// dialect, one to a file. A type that does not speak OAuth has a protocol instead.
package connector

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// callBudget bounds all the calls of one login or one re-check together.
const callBudget = 25 * time.Second

// Profile is what a provider says about a person.
type Profile struct {
	Subject string
	// Handle is a readable name. Unless HandleIsTheirs, two people may share one.
	Handle                         string
	HandleIsTheirs                 bool
	Email                          string // verified, or empty
	Domain                         string // what the provider vouches for, or empty
	DisplayName                    string
	GivenName, FamilyName, Picture string // as given, unvetted
	Groups, Orgs                   []string
	SecondFactor                   bool
	// AuthenticatedAt is zero if the provider does not say.
	AuthenticatedAt time.Time
	// SessionEnds is zero unless the provider bounds the session that rests on this login.
	SessionEnds time.Time
	// Once names what this came in, if the provider cannot refuse a second use of it itself.
	Once []string

	// A re-check may be silent on these, which is not the same as "none".
	SaysEmail, SaysGroups bool

	SessionID, IDToken string
}

// Provider is one configured provider. It contacts nothing until first used.
type Provider struct {
	*config.Provider
	Admission *policy.List

	dialect
	traits
	protocol     protocol // nil for OAuth
	env          *core.Env
	client       *http.Client
	prober       *http.Client // leaves the health gauge alone
	discovery    atomic.Pointer[discovery]
	usesParams   atomic.Bool // the client secret goes in the body, not in a header
	secretWorked atomic.Bool // so usesParams is no guess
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
		p.prober = new(*p.client)
		p.client.Transport = watched{RoundTripper: p.client.Transport, up: env.Metrics.ProviderUp, name: p.Name}
		if err := p.prepare(); err != nil {
			return nil, err
		}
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
func (p *Provider) OpenToAll() bool { return p.openToAll }

// Origin names whose subjects these are. Entra's hold their tenant, and its
// issuer changes with the number of tenants.
func (p *Provider) Origin() string {
	if p.protocol != nil {
		return p.protocol.origin()
	}
	if p.perTenant {
		return p.Type
	}
	return strings.TrimRight(cmp.Or(p.TokenURL, p.Issuer), "/")
}

// Confine drops from a profile what lies outside the provider's domains.
func (p *Provider) Confine(profile *Profile) {
	if len(p.Domains) == 0 {
		return
	}
	if domain, _ := policy.EmailDomain(profile.Email); !slices.Contains(p.Domains, domain) {
		profile.Email = ""
		profile.Domain = ""
	}
	if !slices.Contains(p.Domains, profile.Domain) { // Google names it apart from the email
		profile.Domain = ""
	}
}

func (p *Provider) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(oidc.ClientContext(ctx, p.client), callBudget)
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
