package login

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/upstream"
)

const (
	recheckBatch   = 32
	recheckWorkers = 8
	// recheckLease outlasts a batch whose every call times out.
	recheckLease = 2 * time.Minute
	// maxDoubt is how long a provider that is up may decline to describe a person.
	maxDoubt = 24 * time.Hour
)

// Recheck asks providers about the people whose turn has come. Only a clear
// "no" takes anything away: an outage signs nobody out.
func (s *Service) Recheck(ctx context.Context, p *upstream.Provider) error {
	for ctx.Err() == nil {
		due, err := s.claimDue(ctx, p)
		if err != nil || len(due) == 0 {
			return err
		}
		var group sync.WaitGroup
		workers := make(chan struct{}, recheckWorkers)
		for _, link := range due {
			if workers <- struct{}{}; ctx.Err() != nil {
				break
			}
			group.Go(func() {
				defer func() { <-workers }()
				// Stopping midway could lose a rotated refresh token.
				if err := s.recheck(context.WithoutCancel(ctx), p, link); err != nil {
					s.Log.Warn("a provider could not be asked about a person, who stays signed in",
						zap.String("provider", p.Name), zap.String("subject", link.Subject), zap.Error(err))
				}
			})
		}
		group.Wait()
	}
	return nil
}

// claimDue moves the next check forward first, so that no two replicas spend one refresh token.
func (s *Service) claimDue(ctx context.Context, p *upstream.Provider) (due []*store.Identity, err error) {
	if due, err = s.Store.Read(ctx).DueIdentities(p.Name, s.Now(), 1); err != nil || len(due) == 0 {
		return nil, err
	}
	err = s.Update(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.DueIdentities(p.Name, s.Now(), recheckBatch)
		for i := 0; err == nil && i < len(due); i++ {
			due[i].CheckAt = s.Now().Add(p.Recheck.Value() + recheckLease)
			err = tx.SaveIdentity(due[i])
		}
		return err
	})
	return due, err
}

func (s *Service) recheck(ctx context.Context, p *upstream.Provider, asked *store.Identity) error {
	tokens := new(oauth2.Token)
	if err := s.Snapshot().Vault.Open(tokensPurpose, asked.Tokens, tokens); err != nil {
		return err
	}
	profile, tokens, failure := p.Refresh(ctx, tokens)
	if profile != nil && profile.Subject != asked.Subject {
		profile, failure = nil, errors.New("the provider answered about someone else")
	}
	return s.Update(ctx, func(tx *store.Tx) error {
		link, user, err := linked(tx.Reader, p, asked.Subject)
		if err != nil || link == nil || link.Tokens != asked.Tokens { // they have signed in anew meanwhile
			return err
		}
		if profile != nil {
			fillSilence(p, profile, user)
		}
		if failure == nil {
			link.DoubtAt = time.Time{}
		} else if errors.Is(failure, upstream.ErrWithheld) && link.DoubtAt.IsZero() {
			link.DoubtAt = s.Now()
		}
		switch {
		case errors.Is(failure, upstream.ErrGone), errors.Is(failure, upstream.ErrWithheld) && s.Now().Sub(link.DoubtAt) >= maxDoubt:
			return s.withdraw(tx, link, user, failure.Error())
		case profile != nil && !s.admits(p, profile):
			return s.withdraw(tx, link, user, `"allow" no longer admits them`)
		}
		if err := s.keepTokens(tx, p, link, tokens); err != nil {
			return err
		}
		if profile != nil {
			// If the new groups cannot be taken, the old ones must not stand in for them.
			unchanged := *user
			if err := s.renew(tx, core.Background, p, profile, user); refusal.As(err) != nil {
				return s.withdraw(tx, link, &unchanged, err.Error())
			} else if err != nil {
				return err
			}
		}
		if failure != nil {
			return core.Kept{Err: failure}
		}
		return nil
	})
}

// fillSilence keeps what the provider said at login and does not mention now.
func fillSilence(p *upstream.Provider, profile *upstream.Profile, user *store.User) {
	if !profile.SaysEmail {
		profile.Email, profile.Domain = user.Email, user.Domain
	}
	if !profile.SaysGroups {
		for _, name := range user.NamesFrom(policy.Group, p.Name) {
			profile.Groups = append(profile.Groups, strings.TrimPrefix(name, p.GroupPrefix))
		}
	}
}

// withdraw takes away what a provider gave. An account with no password of its
// own also lapses, its API tokens too, until the provider vouches for it again.
func (s *Service) withdraw(tx *store.Tx, link *store.Identity, user *store.User, why string) error {
	link.Tokens = ""
	if err := errors.Join(tx.SaveIdentity(link), s.endSessionsFrom(tx, link.Provider, user.ID, "")); err != nil {
		return err
	}
	err := s.EditUser(tx, core.Background, user, func(user *store.User) error {
		user.Set(policy.Group, link.Provider, nil)
		user.Set(policy.Org, link.Provider, nil)
		user.Lapsed = !s.HasUsablePassword(user)
		return nil
	})
	if err != nil {
		return err
	}
	return s.Audit(tx, core.Background, "provider.withdrawn", user.Name, link.Provider+": "+why)
}

// endSessionsFrom ends a user's logins through a provider. Given one of the
// provider's sessions, it spares those known to come from another.
func (s *Service) endSessionsFrom(tx *store.Tx, provider, userID, providerSession string) error {
	sessions, err := tx.SessionsOf(userID)
	if err == nil {
		err = pendingLogins.DeleteOf(tx, userID)
	}
	if err != nil {
		return err
	}
	return s.End(tx, slices.DeleteFunc(sessions, func(one *store.Session) bool {
		return one.Provider != provider || providerSession != "" && one.ProviderSession != "" && one.ProviderSession != providerSession
	})...)
}

// providerCanWithdraw refuses a passkey alone for an account that rests on a
// provider which cannot be asked again: it would outlive the person's leaving.
func (s *Service) providerCanWithdraw(r *store.Reader, user *store.User) error {
	links, err := r.Identities(user.ID)
	if err != nil || s.HasUsablePassword(user) || slices.ContainsFunc(links, func(link *store.Identity) bool {
		p := s.Providers.Named(link.Provider)
		return p != nil && p.Recheck != config.Off && link.Tokens != ""
	}) {
		return err
	}
	return refusal.Forbidden("This account signs in through its provider. Its passkey works as the second step there.")
}
