package verifier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// PollInterval is how often a verifier that follows the login server should call [Verifier.Sync].
const PollInterval = 2 * time.Second

// maxRevocations limits the memory for the revocation list. Beyond it, polls fail until the verifier's view is stale,
// and it then denies every request.
const maxRevocations = 2_000_000

// errRejected means that the login server is running, but refuses to serve this verifier.
var errRejected = errors.New("status 400")

// Sync fetches the current keys and all new revocations from the login server.
func (v *Verifier) Sync(ctx context.Context) error {
	v.syncMutex.Lock()
	defer v.syncMutex.Unlock()
	for {
		began := time.Now()
		sentMarks := v.currentMarks()
		query := url.Values{
			"epoch": {v.epoch},
			"after": {strconv.FormatInt(v.position, 10)},
			"mark":  sentMarks,
		}
		page, err := v.fetch(ctx, query, "")
		if err != nil {
			v.canConfirm.Store(false)
			if errors.Is(err, errRejected) {
				// This is no outage. The store has none of this verifier's keys, so no cookie that they verify is valid.
				v.env.View.MarkStale()
			}
			return fmt.Errorf("following %s: %w", v.env.Settings.URL, err)
		}
		if err := v.applyPage(page, sentMarks); err != nil {
			return err
		}
		if !page.More {
			v.env.View.MarkFresh(began.Add(v.env.Settings.Verifier.MaxStale.Value()))
			return nil
		}
	}
}

// fetch requests a page of the revocation list or, if cookie is not empty, the verdict on that cookie. It verifies the
// signature of the response.
func (v *Verifier) fetch(ctx context.Context, query url.Values, cookie string) (*token.RevocationClaims, error) {
	ring := v.ring.Load()
	// The nonce comes back in the signed response, so an old response cannot be replayed.
	nonce := token.Random()
	query.Set("nonce", nonce)
	for _, key := range ring.Keys[:min(len(ring.Keys), maxKnownKeys)] {
		query.Add("key", key.ID)
	}
	signed, err := v.get(ctx, query, cookie)
	if err != nil {
		return nil, err
	}
	var page token.RevocationClaims
	// The expiry is not checked. The nonce shows that the response is fresh, however far apart the two clocks are.
	if err := ring.Verify(token.Revocations, signed, time.Unix(0, 0), &page); err != nil {
		return nil, err
	}
	if page.Audience != nonce {
		return nil, errors.New("the list answers another request")
	}
	return &page, nil
}

// get makes one request to the feed, and returns the signed token from the response.
func (v *Verifier) get(ctx context.Context, query url.Values, cookie string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, v.env.Settings.URL+FeedPath+"?"+query.Encode(), nil)
	if err != nil {
		return "", err
	}
	if cookie != "" {
		request.Header.Set("Cookie", confirmCookie+"="+cookie)
	}
	response, err := v.client.Do(request)
	if err != nil {
		return "", outbound.WithoutURL(err)
	}
	defer func() { _ = response.Body.Close() }()

	var body struct {
		List   string // the signed token
		Detail string // the message of an error response
	}
	decodeErr := json.NewDecoder(response.Body).Decode(&body)
	switch {
	case response.StatusCode == http.StatusBadRequest && body.Detail != "":
		return "", fmt.Errorf("%w: %s", errRejected, body.Detail)
	case decodeErr != nil:
		return "", fmt.Errorf("status %d: reading the response: %w", response.StatusCode, decodeErr)
	case response.StatusCode != http.StatusOK:
		return "", fmt.Errorf("status %d: %s", response.StatusCode, body.Detail)
	default:
		return body.List, nil
	}
}

// applyPage takes the keys and the revocations from one page, and invalidates the cached callers that they affect.
func (v *Verifier) applyPage(page *token.RevocationClaims, sentMarks []string) error {
	keys, err := token.ParsePublicKeys([]byte(page.Keys))
	if err != nil {
		return err
	}
	// In these cases the login server sends the list again from its beginning.
	startOver := page.Epoch != v.epoch || page.Diverged
	if err := v.storeRevocations(page, sentMarks, startOver); err != nil {
		return err
	}
	for _, revocation := range page.Revoked {
		v.env.View.Invalidate(revocation.User)
	}
	sameKeys := slices.EqualFunc(keys, v.ring.Load().Keys, func(a, b token.Key) bool { return a.ID == b.ID })
	if startOver || !sameKeys {
		v.ring.Store(&token.Keyring{Issuer: v.env.Settings.URL, Keys: keys})
		v.env.View.Publish(v.env.Snapshot()) // invalidates every cached caller
	}
	v.epoch = page.Epoch
	v.position = page.Next
	return nil
}

// storeRevocations adds a page to the revocation list, and schedules the unconfirmed cookies to be confirmed again.
func (v *Verifier) storeRevocations(page *token.RevocationClaims, sentMarks []string, startOver bool) error {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if startOver {
		v.env.View.MarkStale() // until the whole list has been read again
		clear(v.revoked)
		clear(v.refused)
		v.notBefore = restoreTime(page.Epoch)
	}
	if len(v.revoked)+len(page.Revoked) > maxRevocations {
		return fmt.Errorf("there are more than %d unexpired revocations", maxRevocations)
	}
	for _, revocation := range page.Revoked {
		key := revocationKey{user: revocation.User, session: revocation.Session}
		revocation.Until = max(revocation.Until, v.revoked[key].Until)
		v.revoked[key] = revocation
	}
	// A login server that sends no mark gives no verdicts either.
	givesVerdicts := page.Mark != ""
	v.canConfirm.Store(givesVerdicts)
	if givesVerdicts {
		v.replaceMarksLocked(sentMarks, page.Mark)
		v.env.View.Invalidate(slices.Collect(maps.Keys(v.unconfirmed))...)
		clear(v.unconfirmed)
	}
	return nil
}

// restoreTime returns the time of the restore that began an epoch, in Unix seconds, or 0 if there has been no restore.
func restoreTime(epoch string) int64 {
	text, _, _ := strings.Cut(epoch, ".")
	seconds, _ := strconv.ParseInt(text, 10, 64)
	return seconds
}

// Sweep removes the revocations and the refusals whose cookies have expired.
func (v *Verifier) Sweep(context.Context) error {
	now := v.env.Now().Unix()
	v.mutex.Lock()
	defer v.mutex.Unlock()
	maps.DeleteFunc(v.revoked, func(_ revocationKey, revocation token.Revocation) bool { return revocation.Until < now })
	maps.DeleteFunc(v.refused, func(_ string, expires int64) bool { return expires < now })
	return nil
}
