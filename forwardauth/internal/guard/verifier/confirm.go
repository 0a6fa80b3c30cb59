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
	// maxConfirmations limits the confirmations in progress. It also limits the number of marks, because each response
	// replaces all the marks that its request sent. It must stay below maxMarks.
	maxConfirmations = 16
	confirmTimeout   = 2 * time.Second
	// maxRefused limits the memory for refused cookies. Beyond it, the login server is asked about some of them again.
	maxRefused = 100_000
)

var errRevoked = identity.Refused{Why: identity.ErrRevoked}

// confirm asks the login server whether a correctly signed, uncached cookie is still valid. The revocation list is not
// enough, because it cannot name a session that a failover lost. If the login server gives no verdict, the list
// decides, and the cookie is confirmed again after the next poll.
func (v *Verifier) confirm(ctx context.Context, cookie string, claims *token.SiteClaims, userVersion int64) error {
	cookieHash := token.Hash(cookie)
	if v.wasRefused(cookieHash) {
		return errRevoked
	}
	select {
	case v.confirmSlots <- struct{}{}:
		defer func() { <-v.confirmSlots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	sentMarks := v.currentMarks()
	response := v.requestVerdict(ctx, cookie, sentMarks)

	v.mutex.Lock()
	defer v.mutex.Unlock()
	userHash := token.ShortHash(claims.Subject)
	var valid bool
	switch {
	case response == nil || response.Verdict == nil || response.Verdict.Cookie != cookieHash:
		valid = !v.isRevokedLocked(userHash, claims, userVersion)
		v.unconfirmed[userHash] = true
	case response.Diverged:
		// The old marks are kept, so that the next poll also finds that the history has diverged.
		valid = response.Verdict.Good
		v.unconfirmed[userHash] = true
	default:
		v.replaceMarksLocked(sentMarks, response.Mark)
		valid = response.Verdict.Good
		if !valid {
			v.rememberRefusalLocked(cookieHash, claims.Expires)
		}
	}
	if !valid {
		return errRevoked
	}
	return nil
}

// requestVerdict asks the login server about a cookie. It returns nil if the login server does not respond.
func (v *Verifier) requestVerdict(ctx context.Context, cookie string, marks []string) *token.RevocationClaims {
	if !v.canConfirm.Load() {
		return nil
	}
	// The request is not cancelled with the client's, or a client that disconnects would look like an outage.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), confirmTimeout)
	defer cancel()
	response, err := v.fetch(ctx, url.Values{"mark": marks}, cookie)
	if err != nil {
		isFirstFailure := v.canConfirm.Swap(false)
		if isFirstFailure {
			v.env.Log.Warn("the login server gave no verdict on a cookie, so the last list decides until the next poll", zap.Error(err))
		}
		return nil
	}
	return response
}

func (v *Verifier) wasRefused(cookieHash string) bool {
	v.mutex.RLock()
	defer v.mutex.RUnlock()
	_, refused := v.refused[cookieHash]
	return refused
}

func (v *Verifier) currentMarks() []string {
	v.mutex.RLock()
	defer v.mutex.RUnlock()
	return slices.Clone(v.marks)
}

// rememberRefusalLocked records a refused cookie, and drops arbitrary others to stay within maxRefused.
// The caller must hold v.mutex.
func (v *Verifier) rememberRefusalLocked(cookieHash string, expires int64) {
	for other := range v.refused {
		if len(v.refused) < maxRefused {
			break
		}
		delete(v.refused, other)
	}
	v.refused[cookieHash] = expires
}

// replaceMarksLocked replaces the marks that a request sent with the mark from its response. Marks that arrived in the
// meantime are kept, because they may belong to another history. The caller must hold v.mutex.
func (v *Verifier) replaceMarksLocked(sent []string, received string) {
	v.marks = slices.DeleteFunc(v.marks, func(mark string) bool {
		return mark == received || slices.Contains(sent, mark)
	})
	v.marks = append(v.marks, received)
}

// isRevokedLocked reports whether the revocation list covers a cookie. The caller must hold v.mutex.
func (v *Verifier) isRevokedLocked(userHash string, claims *token.SiteClaims, userVersion int64) bool {
	_, sessionEnded := v.revoked[revocationKey{user: userHash, session: token.ShortHash(claims.Session)}]
	predatesRestore := claims.IssuedAt < v.notBefore
	userChanged := userVersion < v.revoked[revocationKey{user: userHash}].Version
	return sessionEnded || predatesRestore || userChanged
}
