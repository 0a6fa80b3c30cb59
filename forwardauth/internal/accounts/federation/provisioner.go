package federation

import (
	"context"
	"net/http"
	"net/netip"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

// Provisioning lets providers create, change and remove their users and groups between logins.
// Package scim implements the protocol.
type Provisioning struct {
	env       *core.Env
	store     *store.Store
	directory Records
	audit     *audit.Log
	limits    *throttle.Limiter
	providers connector.Providers
}

// Records is what provisioning needs to change accounts and remove groups.
type Records interface {
	Users
	UpdateGlobal(context.Context, func(*store.Tx) error) error
	RemoveUser(*store.Tx, audit.Actor, *store.User) error
	EndProviderGroup(*store.Tx, audit.Actor, *store.Team) error
}

// ProvisioningDependencies holds everything that [NewProvisioning] needs.
type ProvisioningDependencies struct {
	Env       *core.Env
	Store     *store.Store
	Records   Records
	Audit     *audit.Log
	Limits    *throttle.Limiter
	Providers connector.Providers
}

// NewProvisioning returns a Provisioning, or nil if no provider has a SCIM token.
func NewProvisioning(deps ProvisioningDependencies) *Provisioning {
	hasToken := func(p *connector.Provider) bool { return p.SCIMToken != "" }
	if !slices.ContainsFunc(deps.Providers, hasToken) {
		return nil
	}
	return &Provisioning{
		env:       deps.Env,
		store:     deps.Store,
		directory: deps.Records,
		audit:     deps.Audit,
		limits:    deps.Limits,
		providers: deps.Providers,
	}
}

// Provisioner acts for one provider during one SCIM request. It is the only way for SCIM to read or change
// provisioned records, and every query includes its provider, so it cannot access another provider's records.
type Provisioner struct {
	shared   *Provisioning
	provider *connector.Provider
	actor    audit.Actor
}

// Open authenticates a SCIM bearer token and returns the Provisioner of its provider.
func (pg *Provisioning) Open(ctx context.Context, from netip.Addr, secret string) (*Provisioner, error) {
	shown := token.Hash(secret)
	for _, p := range pg.providers {
		if p.SCIMToken != "" && token.Equal(shown, token.Hash(p.SCIMToken)) {
			return &Provisioner{shared: pg, provider: p, actor: audit.Actor{Name: "(SCIM from " + p.Name + ")", Address: from}}, nil
		}
	}
	// No app can be called "(SCIM)". Only wrong tokens are rate limited, since a valid one is too long to guess.
	if err := pg.limits.LimitSecretAttempts(ctx, "(SCIM)", from, false, secret); err != nil {
		return nil, err
	}
	return nil, refusal.New(http.StatusUnauthorized, `This token is no provider's "scim_token".`)
}

// Query selects users or groups, oldest first. An empty field matches everything.
type Query struct {
	ID         string
	Name       string
	ExternalID string
	Email      string // for users only
	Member     string // for groups only
	Offset     int
	Limit      int
}

func (pr *Provisioner) storeQuery(q Query) store.ProvisionedQuery {
	return store.ProvisionedQuery{
		Provider:    pr.provider.Name,
		ID:          q.ID,
		NameKey:     policy.Fold(q.Name),
		ExternalKey: q.ExternalID,
		EmailKey:    policy.Fold(q.Email),
		Member:      q.Member,
		Offset:      q.Offset,
		Limit:       q.Limit,
	}
}

// reader chooses the connections for a query. A listing counts and skips rows, so it uses those that logins do not wait for.
func (pr *Provisioner) reader(ctx context.Context, q Query) *store.Reader {
	if q.ID == "" && q.Name == "" && q.ExternalID == "" && q.Email == "" {
		return pr.shared.store.ReadForSearch(ctx)
	}
	return pr.shared.store.Read(ctx)
}
