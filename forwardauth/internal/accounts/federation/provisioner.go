package federation

import (
	"context"
	"net/http"
	"net/netip"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

// Provisioning lets providers keep their accounts and groups here, between logins.
// Package scim speaks the protocol.
type Provisioning struct {
	env       *core.Env
	store     *store.Store
	directory Records
	audit     *audit.Log
	limits    *throttle.Limiter
	providers connector.Providers
}

// Records is how provisioning changes accounts and ends groups.
type Records interface {
	Users
	UpdateAlone(context.Context, func(*store.Tx) error) error
	RemoveUser(*store.Tx, audit.Actor, *store.User) error
	EndProviderGroup(*store.Tx, audit.Actor, *store.Team) error
}

// NewProvisioning returns nil if no provider has a token.
func NewProvisioning(
	env *core.Env,
	db *store.Store,
	records Records,
	log *audit.Log,
	limits *throttle.Limiter,
	providers connector.Providers,
) *Provisioning {
	for _, p := range providers {
		if p.SCIMToken != "" {
			return &Provisioning{
				env:       env,
				store:     db,
				directory: records,
				audit:     log,
				limits:    limits,
				providers: providers,
			}
		}
	}
	return nil
}

// Provisioner is one provider, on one request. Nothing else reads or changes what is
// provisioned, and it names its provider in each query, so it can reach no other's.
type Provisioner struct {
	shared   *Provisioning
	provider *connector.Provider
	actor    audit.Actor
}

// Open returns the provisioner whose token this is.
func (pg *Provisioning) Open(ctx context.Context, from netip.Addr, secret string) (*Provisioner, error) {
	shown := token.Hash(secret)
	for _, p := range pg.providers {
		if p.SCIMToken != "" && token.Equal(shown, token.Hash(p.SCIMToken)) {
			return &Provisioner{shared: pg, provider: p, actor: audit.Actor{Name: "(SCIM from " + p.Name + ")", Address: from}}, nil
		}
	}
	// No app can have this name. A right token is too long to guess, and is never held up.
	if err := pg.limits.GuardSecret(ctx, "(SCIM)", from, false, secret); err != nil {
		return nil, err
	}
	return nil, refusal.New(http.StatusUnauthorized, `This token is no provider's "scim_token".`)
}

// Query selects people or groups, the oldest first. An empty field asks nothing.
type Query struct {
	ID, Name, ExternalID string
	Email                string // of a person
	Member               string // of a group
	Offset, Limit        int
}

func (pr *Provisioner) storeQuery(q Query) store.ProvisionedQuery {
	return store.ProvisionedQuery{
		Provider: pr.provider.Name, ID: q.ID, NameKey: policy.Fold(q.Name), ExternalKey: q.ExternalID,
		EmailKey: policy.Fold(q.Email), Member: q.Member, Offset: q.Offset, Limit: q.Limit,
	}
}

// reader sends lists, which count and skip rows, where they hold up no login.
func (pr *Provisioner) reader(ctx context.Context, q Query) *store.Reader {
	if q.ID+q.Name+q.ExternalID+q.Email == "" {
		return pr.shared.store.Browse(ctx)
	}
	return pr.shared.store.Read(ctx)
}
