package directory

import (
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// MCPGrant is an MCP client to which a person has consented.
type MCPGrant struct {
	store.MCPClient
	Grant *store.Grant
}

// MCPGrantsOf lists those that hang from some sessions, the most recently renewed first.
func (d *Directory) MCPGrantsOf(ctx context.Context, sessions []*store.Session) (held []MCPGrant, err error) {
	if !d.env.Snapshot().HasMCP() {
		return nil, nil
	}
	grants, err := d.store.Read(ctx).Grants().OfSessions(sessions)
	for _, grant := range grants {
		if grant.Client().IsMCP() && grant.Live(d.env.Now()) {
			held = append(held, MCPGrant{MCPClient: grant.MCP, Grant: grant})
		}
	}
	return held, err
}

// EndMCPGrant ends one of a user's.
func (d *Directory) EndMCPGrant(ctx context.Context, by audit.Actor, ownerID, id string) error {
	return d.updateIn(ctx, store.OfUser(ownerID), func(tx *store.Tx) error {
		grants, err := tx.Grants().OfUser(ownerID, store.OAuthGrant)
		if err != nil {
			return err
		}
		grants = slices.DeleteFunc(grants, func(grant *store.Grant) bool {
			return !grant.Client().IsMCP() || grant.ID != id
		})
		if len(grants) == 0 {
			return found(store.ErrNotFound, "MCP client", id)
		}
		if err := tx.Grants().End(grants); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "grant.end", by.Name, grants[0].Client().String())
	})
}
