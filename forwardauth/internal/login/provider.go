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

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/upstream"
)

const (
	tokensPurpose  = "provider tokens"
	idTokenPurpose = "provider ID token"
)

// WithProvider signs in a person for whom a provider vouches, and makes their
// account if this is their first login.
func (s *Service) WithProvider(ctx context.Context, v Visitor, p *upstream.Provider, profile *upstream.Profile, tokens *oauth2.Token) (Result, error) {
	proof := session.Proof{Provider: p.Name, ProviderSession: profile.SessionID, Methods: []string{"fed"}, At: profile.AuthenticatedAt}
	if profile.SecondFactor || p.TrustSecondFactor {
		proof.Methods, proof.SecondFactor = session.WithSecondFactor(proof.Methods, "fed"), true
	}
	if p.Logout && profile.IDToken != "" {
		var err error
		if proof.IDToken, err = s.Snapshot().Vault.Seal(idTokenPurpose, profile.IDToken); err != nil {
			return Result{}, err
		}
	}
	return s.attempt(ctx, "provider", func(tx *store.Tx) (Result, error) {
		if err := s.Ration(tx, store.Bucket{Name: "provider " + p.Name + " " + profile.Subject, Burst: 100, Refill: 10 * time.Second}); err != nil {
			return Result{}, err
		}
		link, user, err := linked(tx.Reader, p, profile.Subject)
		if err != nil {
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
		link.UserID, link.DoubtAt = user.ID, time.Time{}
		if err := s.keepTokens(tx, p, link, tokens); err != nil {
			return Result{}, err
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

// keepTokens saves the link, with what a re-check needs. Without new tokens the
// old ones stay: Google gives a refresh token at the first consent only.
func (s *Service) keepTokens(tx *store.Tx, p *upstream.Provider, link *store.Identity, tokens *oauth2.Token) (err error) {
	link.CheckAt = s.Now().Add(p.Recheck.Value())
	if p.Recheck == config.Off {
		link.Tokens = ""
	} else if tokens != nil {
		kept := oauth2.Token{RefreshToken: tokens.RefreshToken}
		if kept.RefreshToken == "" {
			kept.AccessToken = tokens.AccessToken
		}
		if link.Tokens, err = s.Snapshot().Vault.Seal(tokensPurpose, kept); err != nil {
			return err
		}
	}
	return tx.SaveIdentity(link)
}
