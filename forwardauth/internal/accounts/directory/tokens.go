package directory

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxTokensPerUser = 100
	maxHostsPerToken = 50
)

// TokenSpec describes an API token.
type TokenSpec struct {
	Name string `json:"name,omitempty"`
	// Hosts holds the token to these hosts, and out of the admin API.
	Hosts []string `json:"hosts,omitempty"`
	// Expires counts from now; without it the token lasts until it is revoked.
	Expires config.Duration `json:"expires,omitempty"`
}

// CreateToken returns a new token's record and, this once, its secret.
func (d *Directory) CreateToken(ctx context.Context, by audit.Actor, owner Ref, spec TokenSpec) (*store.APIToken, string, error) {
	secret := token.PrefixAPI + token.Random()
	record := &store.APIToken{ID: uuid.NewString(), Hash: token.Hash(secret), CreatedAt: d.env.Now()}
	_, err := d.withUser(ctx, owner, func(tx *store.Tx, user *store.User) error {
		record.UserID = user.ID
		return d.saveToken(tx, by, "token.create", user, record, spec)
	})
	if err != nil {
		return record, "", err
	}
	return record, secret, nil
}

// UpdateToken changes what spec gives. Given an ownerID, the token must be that user's.
func (d *Directory) UpdateToken(ctx context.Context, by audit.Actor, ownerID string, id Ref, spec TokenSpec) error {
	return d.withToken(ctx, ownerID, id, func(tx *store.Tx, record *store.APIToken, owner *store.User) error {
		return d.saveToken(tx, by, "token.update", owner, record, spec)
	})
}

// withToken runs a change in the scope of a token's user.
func (d *Directory) withToken(
	ctx context.Context,
	ownerID string,
	id Ref,
	change func(*store.Tx, *store.APIToken, *store.User) error,
) error {
	seen, _, err := d.findToken(d.store.Read(ctx), ownerID, id.Name)
	if err != nil {
		return err
	}
	return d.updateIn(ctx, store.OfUser(seen.UserID), func(tx *store.Tx) error {
		record, owner, err := d.tokenAsSeen(tx.Reader, ownerID, id)
		if err != nil {
			return err
		}
		return change(tx, record, owner)
	})
}

func (d *Directory) saveToken(
	tx *store.Tx,
	by audit.Actor,
	action string,
	owner *store.User,
	record *store.APIToken,
	spec TokenSpec,
) error {
	act := privilege.MakeCredential
	if owner.ID == by.Credential.UserID {
		act = privilege.MakeOwnToken
	}
	if err := d.permit(tx, by, act); err != nil {
		return err
	}
	if err := checkNotOutlasted(tx.Reader, by, adminUntil(owner)); err != nil {
		return err
	}
	record.Name = cmp.Or(spec.Name, record.Name)
	if record.Name == "" || plaintext.Check(record.Name, policy.MaxName) != nil {
		return refusal.Invalid("A token needs a name: one line of at most %d bytes.", policy.MaxName)
	}
	if len(spec.Hosts) > maxHostsPerToken {
		return refusal.Invalid("A token can be held to at most %d hosts.", maxHostsPerToken)
	}
	if spec.Hosts != nil {
		record.Hosts = nil
	}
	for _, text := range spec.Hosts {
		pattern, _, err := policy.ParseHostPattern(text)
		if err != nil {
			return invalid(fmt.Sprintf("Host %.80q", text), err)
		}
		record.Hosts = append(record.Hosts, pattern)
	}
	if spec.Expires == config.Off {
		record.ExpiresAt = time.Time{}
	} else if spec.Expires > 0 {
		record.ExpiresAt = d.env.Now().Add(spec.Expires.Value())
	}

	others, err := tx.APITokens().OfUser(owner.ID)
	others = slices.DeleteFunc(others, func(other *store.APIToken) bool { return other.ID == record.ID })
	switch {
	case err != nil:
		return err
	case len(others) >= maxTokensPerUser:
		return refusal.Conflict("%s has %d tokens, which is the limit. Revoke one first.", owner.Name, maxTokensPerUser)
	case slices.ContainsFunc(others, func(other *store.APIToken) bool { return other.Name == record.Name }):
		return refusal.Conflict("%s already has a token named %q.", owner.Name, record.Name)
	}
	if err := tx.APITokens().Save(record); err != nil {
		return err
	}
	return d.audit.Record(tx, by, action, owner.Name, strings.Join(append([]string{record.Name}, record.Hosts...), " "))
}

// findToken finds a token and its user. Given an ownerID, it must be that user's.
func (d *Directory) findToken(r *store.Reader, ownerID, id string) (*store.APIToken, *store.User, error) {
	record, err := r.APITokens().ByID(id)
	if err != nil {
		return nil, nil, found(err, "token", id)
	}
	owner, err := ownedBy(r, record.UserID, ownerID)
	return record, owner, found(err, "token", id)
}

func (d *Directory) tokenAsSeen(r *store.Reader, ownerID string, id Ref) (*store.APIToken, *store.User, error) {
	record, owner, err := d.findToken(r, ownerID, id.Name)
	if err == nil {
		err = id.check("token", TokenVersion(record))
	}
	return record, owner, err
}

// RevokeToken removes a token. Given an ownerID, it must be that user's.
func (d *Directory) RevokeToken(ctx context.Context, by audit.Actor, ownerID string, id Ref) error {
	return d.withToken(ctx, ownerID, id, func(tx *store.Tx, record *store.APIToken, owner *store.User) error {
		if err := tx.APITokens().Delete(record); err != nil {
			return err
		}
		return d.audit.Record(tx, by, "token.revoke", owner.Name, record.Name)
	})
}
