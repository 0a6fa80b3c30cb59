package login

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// WithProvider signs in a user whom a provider has authenticated. If invitation is not
// empty, the provider's identity is linked to the invited account.
func (s *Service) WithProvider(
	ctx context.Context,
	v Visitor,
	p *connector.Provider,
	profile *connector.Profile,
	providerToken *connector.Token,
	invitation string,
) (Result, error) {
	proof, err := s.federation.Proof(p, profile)
	if err != nil {
		return Result{}, err
	}
	scope, err := s.federation.Scope(ctx, p, profile.Subject)
	if err != nil {
		s.countAttempt("provider", err)
		return Result{}, err
	}
	return s.attempt(ctx, "provider", scope, func(tx *store.Tx) (Result, error) {
		user, err := s.providerUser(tx, v, p, profile, proof, providerToken, invitation)
		if err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, proof)
	})
}

// providerUser returns the account for a provider's profile. If the login is rejected, it records the failure.
func (s *Service) providerUser(
	tx *store.Tx,
	v Visitor,
	p *connector.Provider,
	profile *connector.Profile,
	proof session.Proof,
	providerToken *connector.Token,
	invitation string,
) (*store.User, error) {
	user, err := s.federation.ResolveUser(tx, v.Address, p, profile, proof, providerToken, invitation)
	if rejected, ok := errors.AsType[federation.Rejected](err); ok {
		return nil, s.reject(tx, v, rejected.Name, rejected.Why)
	}
	return user, err
}
