package federation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	recheckBatch   = 32
	recheckWorkers = 8
	// recheckClaimTime is how long other replicas leave a claimed link alone. It is longer than a batch in which every call times out.
	recheckClaimTime = 3 * time.Minute
)

var errNoToken = errors.New("no token is left to ask with")

// Recheck asks a provider about every user whose re-check is due. A refusal takes effect at once. A user whom the
// provider neither confirms nor refuses loses access after the grace period. An outage never ends anyone's access.
func (acc *Accounts) Recheck(ctx context.Context, provider string) error {
	p := acc.providers.Named(provider)
	for ctx.Err() == nil {
		due, err := acc.claimDue(ctx, p)
		if err != nil {
			return err
		}
		if len(due) == 0 {
			return nil
		}
		var group sync.WaitGroup
		workers := make(chan struct{}, recheckWorkers)
		for _, link := range due {
			workers <- struct{}{}
			if ctx.Err() != nil {
				break
			}
			group.Go(func() {
				defer func() { <-workers }()
				// Stopping midway could lose a rotated refresh token.
				if err := acc.recheck(context.WithoutCancel(ctx), p, link); err != nil {
					acc.env.Log.Warn("a provider could not be asked about a person, who stays signed in for now",
						zap.String("provider", p.Name), zap.String("subject", link.Subject), zap.Error(err))
				}
			})
		}
		group.Wait()
	}
	return nil
}

// claimDue returns a batch of links whose re-check is due. It first postpones their next
// check, so that two replicas never use the same refresh token.
func (acc *Accounts) claimDue(ctx context.Context, p *connector.Provider) ([]*store.Identity, error) {
	// The store does not know who holds a client certificate, so then even users without a session or a token are checked.
	includeIdle := acc.env.Settings.ClientCertificates != nil
	due, err := acc.store.Read(ctx).Identities().DueForCheck(p.Name, acc.env.Now(), includeIdle, 1)
	if err != nil {
		return nil, err
	}
	if len(due) == 0 {
		return nil, nil
	}
	err = acc.store.Update(ctx, func(tx *store.Tx) error {
		var err error
		due, err = tx.Identities().DueForCheck(p.Name, acc.env.Now(), includeIdle, recheckBatch)
		if err != nil {
			return err
		}
		for _, link := range due {
			link.CheckAt = acc.env.Now().Add(p.Recheck.Value() + recheckClaimTime)
			if err := tx.Identities().Save(link); err != nil {
				return err
			}
		}
		return nil
	})
	return due, err
}

// refreshResult is a provider's response to one stored token.
type refreshResult struct {
	sent    storedToken
	renewed connector.Token
	profile *connector.Profile
	err     error
}

// recheck re-checks one user. It sends all their tokens in parallel, so that recheckClaimTime is enough for any number of them.
func (acc *Accounts) recheck(ctx context.Context, p *connector.Provider, claimed *store.Identity) error {
	tokens := acc.openTokens(claimed)
	refreshes := make([]refreshResult, len(tokens))
	var group sync.WaitGroup
	for i, stored := range tokens {
		group.Go(func() {
			profile, renewed, err := p.Refresh(ctx, claimed.Subject, stored.Token)
			refreshes[i] = refreshResult{sent: stored, renewed: renewed, profile: profile, err: err}
		})
	}
	group.Wait()
	return acc.store.UpdateIn(ctx, store.UserScope(claimed.UserID), func(tx *store.Tx) error {
		link, user, err := linked(tx.Reader, p, claimed.Subject)
		if err != nil {
			return err
		}
		// The link may have been removed or withdrawn while the provider was answering.
		if link == nil || link.Tokens == "" && link.FailingSince.IsZero() {
			return nil
		}
		kept, result, err := acc.evaluateRefreshes(tx, link, user, refreshes)
		if err != nil {
			return err
		}
		link.CheckAt = acc.env.Now().Add(p.Recheck.Value())
		if err := acc.sealTokens(tx.Reader, link, kept); err != nil {
			return err
		}
		// If the user has signed in since the link was claimed, that login is newer than these responses.
		if !link.ConfirmedAt.Equal(claimed.ConfirmedAt) {
			return tx.Identities().Save(link)
		}
		return acc.applyRecheck(tx, p, link, user, result)
	})
}

// recheckResult sums up the responses to all of one user's tokens.
type recheckResult struct {
	// confirmed is true if the provider accepted at least one token.
	confirmed bool
	// profile comes from the newest token that returned one.
	profile *connector.Profile
	// refusal is why the provider refused a token, which was then dropped.
	refusal error
	// failure is why a token was neither accepted nor refused. Such a token is kept.
	failure error
	// userGone is true if a refusal concerned the user, and not just the end of one session at the provider.
	userGone bool
}

// reason explains why the user was not confirmed.
func (r recheckResult) reason() error {
	switch {
	case r.failure != nil:
		return r.failure
	case r.refusal != nil:
		return r.refusal
	default:
		return errNoToken
	}
}

// evaluateRefreshes ends the session of each refused token. It returns the tokens to keep and the overall result.
func (acc *Accounts) evaluateRefreshes(
	tx *store.Tx,
	link *store.Identity,
	user *store.User,
	refreshes []refreshResult,
) ([]storedToken, recheckResult, error) {
	var kept []storedToken
	var result recheckResult
	for _, stored := range acc.openTokens(link) {
		i := slices.IndexFunc(refreshes, func(refresh refreshResult) bool {
			return refresh.sent.Login == stored.Login && refresh.sent.Token == stored.Token
		})
		if i < 0 {
			kept = append(kept, stored)
			continue
		}
		refresh := refreshes[i]
		stored.Token = refresh.renewed
		switch {
		case refresh.err == nil:
			result.confirmed = true
			if result.profile == nil {
				result.profile = refresh.profile
			}
			kept = append(kept, stored)
		case errors.Is(refresh.err, connector.ErrReplaced) && len(kept) > 0:
			// The token is dropped. Its session now depends on the token of a newer login.
		case errors.Is(refresh.err, connector.ErrRefused):
			result.refusal = refresh.err
			if errors.Is(refresh.err, connector.ErrRevoked) && !stored.SessionBound {
				result.userGone = true
			}
			if err := acc.endRefusedLogin(tx, link, user, stored, refresh.err); err != nil {
				return nil, recheckResult{}, err
			}
		default:
			if result.failure == nil || errors.Is(refresh.err, connector.ErrInconclusive) {
				result.failure = refresh.err
			}
			kept = append(kept, stored)
		}
	}
	return kept, result, nil
}

// endRefusedLogin ends the sessions that came from the same login as a refused token.
func (acc *Accounts) endRefusedLogin(tx *store.Tx, link *store.Identity, user *store.User, refused storedToken, why error) error {
	err := acc.endSessions(tx, user.ID, func(session *store.Session) bool { return refused.belongsTo(link, session) })
	if err != nil {
		return err
	}
	return acc.audit.Record(tx, audit.Background, "provider.refused", user.Name, link.Provider+": "+why.Error())
}

// applyRecheck acts on the result of a re-check, and saves the link.
func (acc *Accounts) applyRecheck(tx *store.Tx, p *connector.Provider, link *store.Identity, user *store.User, result recheckResult) error {
	if result.confirmed {
		acc.markConfirmed(p, link)
		return acc.applyProfile(tx, p, link, user, result.profile)
	}
	why := result.reason()
	if result.userGone && result.failure == nil {
		return acc.withdraw(tx, link, user, store.RefusedByProvider, why.Error())
	}
	if err := acc.updateGracePeriod(tx.Reader, link, result.failure); err != nil {
		return err
	}
	if !link.FailingSince.IsZero() && acc.env.Now().Sub(link.FailingSince) >= p.RecheckGrace.Value() {
		return acc.withdraw(tx, link, user, store.NotConfirmedByProvider, fmt.Sprintf("not vouched for in %s: %v", p.RecheckGrace, why))
	}
	if err := tx.Identities().Save(link); err != nil {
		return err
	}
	if result.failure != nil {
		return store.CommitAnyway{Err: why}
	}
	if result.refusal != nil {
		return acc.endDependentSessions(tx, link, user)
	}
	return nil
}

// updateGracePeriod starts the grace period of a user who was not confirmed, or pauses it during an outage. A failure counts
// as an outage if it is not specific to this user and the provider has confirmed nobody since this user's last check.
func (acc *Accounts) updateGracePeriod(r *store.Reader, link *store.Identity, failure error) error {
	providerUp := failure == nil || errors.Is(failure, connector.ErrInconclusive)
	if !providerUp {
		confirmedOthers, err := r.Identities().ConfirmedSince(link.Provider, link.CheckedAt)
		if err != nil {
			return err
		}
		providerUp = confirmedOthers
	}
	now := acc.env.Now()
	started := !link.FailingSince.IsZero()
	switch {
	case providerUp && !started:
		link.FailingSince = now
	case !providerUp && started && !link.CheckedAt.Before(link.FailingSince):
		// Moving the start forward leaves out the time since the last check.
		link.FailingSince = link.FailingSince.Add(now.Sub(link.CheckedAt))
	}
	link.CheckedAt = now
	return nil
}

// applyProfile checks a confirmed user against the "allow" list, updates their account and saves the link. A provider
// may accept a token without returning a profile. In that case profile is nil, and the last known one is checked.
func (acc *Accounts) applyProfile(
	tx *store.Tx,
	p *connector.Provider,
	link *store.Identity,
	user *store.User,
	profile *connector.Profile,
) error {
	known := lastKnownProfile(link, user)
	if profile == nil {
		profile = known
	} else {
		fillOmittedClaims(profile, known)
	}
	p.RestrictToDomains(profile)
	if !acc.allows(p, profile) {
		return acc.withdraw(tx, link, user, store.NotAllowedByProvider, whyNotAllowed)
	}
	rememberProfile(link, profile)
	if err := tx.Identities().Save(link); err != nil {
		return err
	}
	if profile == known {
		return nil
	}
	err := acc.syncProfile(tx, audit.Background, p, profile, user)
	if refusal.As(err) == nil {
		return err
	}
	// The new groups were refused, for example because there are too many. The old ones must not stay in force.
	unchanged, readErr := tx.Users().ByID(user.ID)
	if readErr != nil {
		return readErr
	}
	return acc.withdraw(tx, link, unchanged, store.NotConfirmedByProvider, err.Error())
}
