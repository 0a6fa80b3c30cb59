package directory

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/config"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxTokensPerUser = 100
	maxHostsPerToken = 50
)

// Tokens reads and changes API tokens. Where a method takes an ownerID that is not empty, the token must be that user's.
type Tokens struct {
	*backend
}

// TokenResult is the result of creating an API token.
type TokenResult struct {
	Result
	Token *store.APIToken
	// Secret is the token itself. Only its hash is stored.
	Secret string
}

// Get finds a token and its user.
func (s *Tokens) Get(ctx context.Context, ownerID, id string) (*store.APIToken, *store.User, error) {
	return findToken(s.store.Read(ctx), ownerID, id)
}

func findToken(r *store.Reader, ownerID, id string) (*store.APIToken, *store.User, error) {
	record, err := r.APITokens().ByID(id)
	if err != nil {
		return nil, nil, explainMissing(err, "token", id)
	}
	owner, err := readOwner(r, record.UserID, ownerID)
	if err != nil {
		return nil, nil, explainMissing(err, "token", id)
	}
	return record, owner, nil
}

// List returns a page of one user's tokens by id, or of everyone's if userID is empty.
func (s *Tokens) List(ctx context.Context, userID string, page store.Page) ([]*store.APIToken, error) {
	return s.store.ReadForSearch(ctx).APITokens().List(userID, page)
}

// Create makes a token for a user.
func (s *Tokens) Create(ctx context.Context, request Request, owner Ref, spec TokenSpec) (TokenResult, error) {
	secret := token.PrefixAPI + token.Random()
	record := &store.APIToken{ID: uuid.NewString(), Hash: token.Hash(secret), CreatedAt: s.env.Now()}
	result, err := s.runOnUser(ctx, request, userOperation{
		user: owner,
		change: func(tx *store.Tx, user *store.User) error {
			record.UserID = user.ID
			if err := s.save(tx, request.Actor, user, record, spec); err != nil {
				return err
			}
			return s.audit.Record(tx, request.Actor, "token.create", user.Name, describeToken(record))
		},
	})
	if err != nil {
		return TokenResult{}, err
	}
	if request.DryRun {
		return TokenResult{Result: result.Result, Token: record}, nil
	}
	return TokenResult{Result: result.Result, Token: record, Secret: secret}, nil
}

// Update changes the fields of a token that spec gives.
func (s *Tokens) Update(ctx context.Context, request Request, ownerID string, ref Ref, spec TokenSpec) (Result, error) {
	return s.runOnToken(ctx, request, ownerID, ref, func(tx *store.Tx, record *store.APIToken, owner *store.User) error {
		if err := s.save(tx, request.Actor, owner, record, spec); err != nil {
			return err
		}
		return s.audit.Record(tx, request.Actor, "token.update", owner.Name, describeToken(record))
	})
}

// Revoke deletes a token.
func (s *Tokens) Revoke(ctx context.Context, request Request, ownerID string, ref Ref) (Result, error) {
	return s.runOnToken(ctx, request, ownerID, ref, func(tx *store.Tx, record *store.APIToken, owner *store.User) error {
		if err := tx.APITokens().Delete(record); err != nil {
			return err
		}
		return s.audit.Record(tx, request.Actor, "token.revoke", owner.Name, record.Name)
	})
}

type tokenChange func(tx *store.Tx, record *store.APIToken, owner *store.User) error

// runOnToken runs an operation that locks the user of a token.
func (s *Tokens) runOnToken(ctx context.Context, request Request, ownerID string, ref Ref, change tokenChange) (Result, error) {
	seen, _, err := findToken(s.store.Read(ctx), ownerID, ref.Name)
	if err != nil {
		return Result{}, err
	}
	return s.run(ctx, request, operation{
		scope: store.UserScope(seen.UserID),
		change: func(tx *store.Tx) error {
			record, owner, err := findToken(tx.Reader, ownerID, ref.Name)
			if err != nil {
				return err
			}
			if err := ref.check("token", TokenVersion(record)); err != nil {
				return err
			}
			return change(tx, record, owner)
		},
	})
}

func (s *Tokens) save(tx *store.Tx, by audit.Actor, owner *store.User, record *store.APIToken, spec TokenSpec) error {
	act := privilege.MakeCredential
	if owner.ID == by.Credential.UserID {
		act = privilege.MakeOwnToken
	}
	if err := s.permit(tx, by, act); err != nil {
		return err
	}
	if err := checkNotOutlasted(tx.Reader, by, adminUntil(owner)); err != nil {
		return err
	}
	if err := applyTokenSpec(record, spec, s.env.Now()); err != nil {
		return err
	}

	others, err := tx.APITokens().OfUser(owner.ID)
	if err != nil {
		return err
	}
	others = slices.DeleteFunc(others, func(other *store.APIToken) bool { return other.ID == record.ID })
	if len(others) >= maxTokensPerUser {
		return refusal.Conflict("%s has %d tokens, which is the limit. Revoke one first.", owner.Name, maxTokensPerUser)
	}
	if slices.ContainsFunc(others, func(other *store.APIToken) bool { return other.Name == record.Name }) {
		return refusal.Conflict("%s already has a token named %q.", owner.Name, record.Name)
	}
	return tx.APITokens().Save(record)
}

func applyTokenSpec(record *store.APIToken, spec TokenSpec, now time.Time) error {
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
	for _, host := range spec.Hosts {
		pattern, _, err := policy.ParseHostPattern(host)
		if err != nil {
			return errInvalidField(fmt.Sprintf("Host %.80q", host), err)
		}
		record.Hosts = append(record.Hosts, pattern)
	}
	switch {
	case spec.Expires == config.Off:
		record.ExpiresAt = time.Time{}
	case spec.Expires > 0:
		record.ExpiresAt = now.Add(spec.Expires.Value())
	}
	return nil
}

// describeToken gives a token's name and hosts, for the audit log.
func describeToken(record *store.APIToken) string {
	return strings.Join(append([]string{record.Name}, record.Hosts...), " ")
}
