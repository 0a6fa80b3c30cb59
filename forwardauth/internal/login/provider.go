package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
	"github.com/postern/postern/forwardauth/internal/upstream"
)

const idTokenPurpose = "provider ID token"

// NeedsToken reports that a person who may sign in could not be asked about
// again with what is held for them.
func (s *Service) NeedsToken(ctx context.Context, p *upstream.Provider, profile *upstream.Profile) (bool, error) {
	link, _, err := linked(s.store.Read(ctx), p, profile.Subject)
	return err == nil && s.admits(p, profile) && (link == nil || link.Tokens == ""), err
}

// WithProvider signs in a person for whom a provider vouches, and makes their
// account if this is their first login.
func (s *Service) WithProvider(ctx context.Context, v Visitor, p *upstream.Provider, profile *upstream.Profile, fresh *upstream.Token) (Result, error) {
	proof := session.Proof{Provider: p.Name, ProviderSession: profile.SessionID, ProviderLogin: token.Random(), Methods: []string{"fed"}, At: profile.AuthenticatedAt}
	if profile.SecondFactor || p.TrustSecondFactor {
		proof.Methods, proof.SecondFactor = session.WithSecondFactor(proof.Methods, "fed"), true
	}
	if p.Logout && profile.IDToken != "" {
		var err error
		if proof.IDToken, err = s.keys.Vault().Seal(idTokenPurpose, profile.IDToken); err != nil {
			return Result{}, err
		}
	}
	return s.attempt(ctx, "provider", func(tx *store.Tx) (Result, error) {
		if err := s.limits.Ration(tx, store.Bucket{Name: "provider " + p.Name + " " + profile.Subject, Burst: 100, Refill: 10 * time.Second}); err != nil {
			return Result{}, err
		}
		link, user, err := linked(tx.Reader, p, profile.Subject)
		if err != nil {
			return Result{}, err
		}
		if err := s.checkOrigin(tx, v, p, profile, link, user); err != nil {
			return Result{}, err
		}
		if !s.admits(p, profile) {
			if user != nil {
				err = s.withdraw(tx, link, user, `"allow" no longer admits them`)
			}
			name := cmp.Or(profile.Email, accountName(p, profile))
			return Result{}, cmp.Or(err, s.reject(tx, v, name, notAdmitted(p, profile, name)))
		}
		if user == nil {
			link = &store.Identity{Provider: p.Name, Subject: profile.Subject}
			user, err = s.firstLogin(tx, v, p, profile)
		} else {
			err = s.renew(tx, v.as(user.Name), p, profile, user)
		}
		if err != nil {
			return Result{}, err
		}
		link.UserID = user.ID
		if err := s.addLogin(tx, p, link, proof.ProviderLogin, fresh); err != nil {
			return Result{}, err
		}
		if link.Tokens == "" && p.Recheck != config.Off {
			s.env.Log.Warn(`a provider gave no refresh token, so it cannot be asked whether this person has left: let it give one, or set "recheck: off"`,
				zap.String("provider", p.Name), zap.String("user", user.Name))
		}
		return s.admit(tx, v, user, proof)
	})
}

// linked returns the account of a provider's subject, or nils.
func linked(r *store.Reader, p *upstream.Provider, subject string) (*store.Identity, *store.User, error) {
	link, err := r.Identity(p.Name, subject)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	user, err := r.User(link.UserID)
	return link, user, err
}

// admits applies the provider's allow list, to the provider's own names for things.
func (s *Service) admits(p *upstream.Provider, profile *upstream.Profile) bool {
	who := policy.Subject{Domain: profile.Domain, Groups: profile.Groups, Orgs: profile.Orgs}
	names := []string{profile.Subject, profile.Email}
	// A handle of digits could pass for another's id.
	if p.OpenToAll() && strings.Trim(profile.Handle, "0123456789") != "" {
		names = append(names, profile.Handle)
	}
	return slices.ContainsFunc(names, func(name string) bool {
		who.Name = policy.Fold(name)
		return p.Admission.Match(&policy.Request{Who: &who}) != ""
	})
}

func notAdmitted(p *upstream.Provider, profile *upstream.Profile, name string) error {
	return refusal.New(http.StatusForbidden, "%s knows you as %s, and that account may not sign in here.", p.Label, name).
		Because(fmt.Errorf(`provider %s: no rule in "allow" matches subject %q, verified email %q, domain %q or %d groups`,
			p.Name, profile.Subject, profile.Email, profile.Domain, len(profile.Groups)))
}
