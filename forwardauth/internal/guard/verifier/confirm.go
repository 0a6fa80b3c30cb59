package verifier

import (
	"context"
	"net/url"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

const (
	// maxQuestions at once also bounds the marks held, since each answer replaces
	// all that were held when it was asked for. Keep it below maxMarks.
	maxQuestions    = 16
	questionTimeout = 2 * time.Second
	// maxRefused bounds memory. Beyond it, some refused cookies are asked about again.
	maxRefused = 100_000
)

var errRevoked = identity.Refused{Why: identity.ErrRevoked}

// answers is what the login server has said, beside the list.
type answers struct {
	// marks are the points in the store's history on which all that is known rests.
	marks []string
	// refused holds, by their hash, when cookies expire that need no second question.
	refused map[string]int64
	// unconfirmed holds the users of cookies that were judged by the list alone.
	unconfirmed map[string]bool
}

// confirm vets an authentic cookie that the cache does not hold. No list can name
// a session that a failover lost, so the login server is asked. While it gives
// no verdict the list decides, until the next sync has the cookie asked about again.
func (v *Verifier) confirm(ctx context.Context, cookie string, claims *token.SiteClaims, version int64) error {
	hash := token.Hash(cookie)
	owner := token.ShortHash(claims.Subject)
	if v.wasRefused(hash) {
		return errRevoked
	}
	select {
	case v.turns <- struct{}{}:
		defer func() { <-v.turns }()
	case <-ctx.Done():
		return ctx.Err()
	}
	sent := v.heldMarks()
	answer := v.ask(ctx, cookie, sent)

	v.mutex.Lock()
	defer v.mutex.Unlock()
	var good bool
	switch {
	case answer == nil || answer.Verdict == nil || answer.Verdict.Cookie != hash:
		good = !v.isRevoked(owner, claims, version)
		v.unconfirmed[owner] = true
	case answer.Diverged: // the marks stay, so that the next sync finds it too
		good = answer.Verdict.Good
		v.unconfirmed[owner] = true
	default:
		v.replaceMarks(sent, answer.Mark)
		good = answer.Verdict.Good
		if !good {
			v.refuse(hash, claims.Expires)
		}
	}
	if !good {
		return errRevoked
	}
	return nil
}

// ask returns nil if the login server does not answer.
func (v *Verifier) ask(ctx context.Context, cookie string, marks []string) *token.RevocationClaims {
	if !v.canAsk.Load() {
		return nil
	}
	// A client that hangs up must not pass for an outage.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), questionTimeout)
	defer cancel()
	answer, err := v.fetch(ctx, url.Values{"mark": marks}, cookie)
	if err != nil && v.canAsk.Swap(false) {
		v.env.Log.Warn("the login server gave no verdict on a cookie, so the last list decides until the next poll", zap.Error(err))
	}
	return answer
}

func (v *Verifier) wasRefused(hash string) bool {
	v.mutex.RLock()
	defer v.mutex.RUnlock()
	_, refused := v.refused[hash]
	return refused
}

func (v *Verifier) heldMarks() []string {
	v.mutex.RLock()
	defer v.mutex.RUnlock()
	return slices.Clone(v.marks)
}

func (a *answers) refuse(hash string, expires int64) {
	for other := range a.refused {
		if len(a.refused) < maxRefused {
			break
		}
		delete(a.refused, other)
	}
	a.refused[hash] = expires
}

// replaceMarks lets an answer's mark stand for those sent with the question. Any
// that came meanwhile stay: they may be of another history.
func (a *answers) replaceMarks(sent []string, mark string) {
	a.marks = append(slices.DeleteFunc(a.marks, func(held string) bool { return held == mark || slices.Contains(sent, held) }), mark)
}

// isRevoked consults the list. Hold the mutex.
func (v *Verifier) isRevoked(user string, claims *token.SiteClaims, version int64) bool {
	_, ended := v.revoked[revocationKey{user: user, session: token.ShortHash(claims.Session)}]
	return ended || claims.IssuedAt < v.notBefore || version < v.revoked[revocationKey{user: user}].Version
}
