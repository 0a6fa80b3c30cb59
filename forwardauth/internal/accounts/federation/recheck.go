package federation

import (
	"cmp"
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
	// recheckClaimTime outlasts a batch whose every call times out.
	recheckClaimTime = 3 * time.Minute
)

var errNoToken = errors.New("no token is left to ask with")

// Recheck asks providers about the people whose turn has come. A refusal
// counts at once, doubt after the provider's grace, and an outage never.
func (acc *Accounts) Recheck(ctx context.Context, provider string) error {
	p := acc.providers.Named(provider)
	for ctx.Err() == nil {
		due, err := acc.claimDue(ctx, p)
		if err != nil || len(due) == 0 {
			return err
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

// claimDue moves the next check forward first, so that no two replicas spend one refresh token.
func (acc *Accounts) claimDue(ctx context.Context, p *connector.Provider) (due []*store.Identity, err error) {
	idleToo := acc.env.Settings.ClientCertificates != nil // the store does not know who holds one
	if due, err = acc.store.Read(ctx).Identities().DueForCheck(p.Name, acc.env.Now(), idleToo, 1); err != nil || len(due) == 0 {
		return nil, err
	}
	err = acc.store.Update(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.Identities().DueForCheck(p.Name, acc.env.Now(), idleToo, recheckBatch)
		for i := 0; err == nil && i < len(due); i++ {
			due[i].CheckAt = acc.env.Now().Add(p.Recheck.Value() + recheckClaimTime)
			err = tx.Identities().Save(due[i])
		}
		return err
	})
	return due, err
}

// refreshResult is what a provider said to one token.
type refreshResult struct {
	asked   storedToken
	renewed connector.Token
	profile *connector.Profile
	err     error
}

// recheck asks with each of a person's tokens at once, so that the lease holds for any number.
func (acc *Accounts) recheck(ctx context.Context, p *connector.Provider, asked *store.Identity) error {
	held := acc.openTokens(asked)
	answers := make([]refreshResult, len(held))
	var group sync.WaitGroup
	for i, one := range held {
		group.Go(func() {
			profile, renewed, err := p.Refresh(ctx, asked.Subject, one.Token)
			answers[i] = refreshResult{asked: one, renewed: renewed, profile: profile, err: err}
		})
	}
	group.Wait()
	return acc.store.UpdateIn(ctx, store.OfUser(asked.UserID), func(tx *store.Tx) error {
		link, user, err := linked(tx.Reader, p, asked.Subject)
		if err != nil || link == nil || link.Tokens == "" && link.DoubtAt.IsZero() { // removed or withdrawn meanwhile
			return err
		}
		kept, found, err := acc.evaluateRefreshes(tx, link, user, answers)
		if err != nil {
			return err
		}
		link.CheckAt = acc.env.Now().Add(p.Recheck.Value())
		if err := acc.sealTokens(tx.Reader, link, kept); err != nil {
			return err
		}
		if !link.VouchedAt.Equal(asked.VouchedAt) { // they have signed in meanwhile, which is the later word
			return tx.Identities().Save(link)
		}
		return acc.applyRecheck(tx, p, link, user, found)
	})
}

// recheckResult is what all the answers about one person come to.
type recheckResult struct {
	vouched bool
	profile *connector.Profile // from the newest token that gave one
	// Refusal and failure are why a token was dropped, and why one that is kept told nothing.
	refusal, failure error
	// gone says that a refusal was of the person, and no mere end of a session there.
	gone bool
}

// evaluateRefreshes ends the login of each refused token, and returns the others.
func (acc *Accounts) evaluateRefreshes(
	tx *store.Tx,
	link *store.Identity,
	user *store.User,
	answers []refreshResult,
) (kept []storedToken, found recheckResult, err error) {
	for _, one := range acc.openTokens(link) {
		i := slices.IndexFunc(answers, func(a refreshResult) bool { return a.asked.Login == one.Login && a.asked.Token == one.Token })
		if i < 0 {
			kept = append(kept, one)
			continue
		}
		a := answers[i]
		one.Token = a.renewed
		switch {
		case a.err == nil:
			found.vouched, found.profile = true, cmp.Or(found.profile, a.profile)
		case errors.Is(a.err, connector.ErrReplaced) && len(kept) > 0:
			continue // its session rests on the newer login's token
		case errors.Is(a.err, connector.ErrRefused):
			found.refusal, found.gone = a.err, found.gone || errors.Is(a.err, connector.ErrGone) && !one.SessionBound
			err = acc.endSessions(tx, user.ID, func(session *store.Session) bool { return one.began(link, session) })
			if err == nil {
				err = acc.audit.Record(tx, audit.Background, "provider.refused", user.Name, link.Provider+": "+a.err.Error())
			}
			if err != nil {
				return nil, found, err
			}
			continue
		case found.failure == nil || errors.Is(a.err, connector.ErrWithheld):
			found.failure = a.err
		}
		kept = append(kept, one)
	}
	return kept, found, nil
}

// applyRecheck acts on a finding, and saves the link.
func (acc *Accounts) applyRecheck(tx *store.Tx, p *connector.Provider, link *store.Identity, user *store.User, found recheckResult) error {
	if found.vouched {
		acc.markConfirmed(p, link)
		return acc.applyProfile(tx, p, link, user, found.profile)
	}
	why := cmp.Or(found.failure, found.refusal, errNoToken)
	if found.gone && found.failure == nil {
		return acc.withdraw(tx, link, user, store.RefusedByProvider, why.Error())
	}
	if err := acc.updateGracePeriod(tx.Reader, link, found.failure); err != nil {
		return err
	}
	if !link.DoubtAt.IsZero() && acc.env.Now().Sub(link.DoubtAt) >= p.RecheckGrace.Value() {
		return acc.withdraw(tx, link, user, store.NotConfirmedByProvider, fmt.Sprintf("not vouched for in %s: %v", p.RecheckGrace, why))
	}
	err := tx.Identities().Save(link)
	switch {
	case err != nil:
		return err
	case found.failure != nil:
		return store.Kept{Err: why}
	case found.refusal != nil:
		return acc.endDependentSessions(tx, link, user)
	}
	return nil
}

// updateGracePeriod runs the clock of the grace, unless the failure is an outage: one that
// may be anyone's, while the provider has served nobody else.
func (acc *Accounts) updateGracePeriod(r *store.Reader, link *store.Identity, failure error) (err error) {
	up := failure == nil || errors.Is(failure, connector.ErrWithheld)
	if !up {
		up, err = r.Identities().ConfirmedSince(link.Provider, link.CheckedAt)
	}
	now := acc.env.Now()
	switch {
	case up && link.DoubtAt.IsZero():
		link.DoubtAt = now
	case !up && !link.DoubtAt.IsZero() && !link.CheckedAt.Before(link.DoubtAt):
		link.DoubtAt = link.DoubtAt.Add(now.Sub(link.CheckedAt))
	}
	link.CheckedAt = now
	return err
}

// applyProfile applies "allow" to a person whom the provider still knows, and saves the link. A
// provider may accept the token and describe nobody: the profile is then nil, and the last known one counts.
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
	p.Confine(profile)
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
	// If the new groups cannot be taken, the old ones must not stand in for them.
	unchanged, readErr := tx.Users().ByID(user.ID)
	if readErr != nil {
		return readErr
	}
	return acc.withdraw(tx, link, unchanged, store.NotConfirmedByProvider, err.Error())
}
