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
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// PollInterval is how often a following verifier should sync.
const PollInterval = 2 * time.Second

// maxRevocations bounds memory. Beyond it the verifier goes stale, and denies.
const maxRevocations = 2_000_000

// errRejected means that the login server is up, and will not answer this verifier.
var errRejected = errors.New("status 400")

// follower is how far a verifier has read. Only Sync touches it.
type follower struct {
	syncing  sync.Mutex
	epoch    string
	position int64
}

// Sync fetches new keys and revocations.
func (v *Verifier) Sync(ctx context.Context) error {
	v.syncing.Lock()
	defer v.syncing.Unlock()
	for more := true; more; {
		began := time.Now()
		query := url.Values{"epoch": {v.epoch}, "after": {strconv.FormatInt(v.position, 10)}, "mark": v.heldMarks()}
		page, err := v.fetch(ctx, query, "")
		if err != nil {
			v.canAsk.Store(false)
			if errors.Is(err, errRejected) {
				// No outage, but a store that has none of our keys: none of our cookies counts there.
				v.env.View.Distrust()
			}
			return fmt.Errorf("following %s: %w", v.env.Settings.URL, err)
		}
		if more, err = v.apply(page, query["mark"]); err != nil {
			return err
		}
		if !more {
			v.env.View.Trust(began.Add(v.env.Settings.Verifier.MaxStale.Value()))
		}
	}
	return nil
}

// fetch asks for the list or, given a cookie, for the verdict on it.
func (v *Verifier) fetch(ctx context.Context, query url.Values, cookie string) (*token.RevocationClaims, error) {
	// The nonce comes back signed, so an old answer cannot be replayed.
	ring := v.ring.Load()
	nonce := token.Random()
	query.Set("nonce", nonce)
	for _, key := range ring.Keys[:min(len(ring.Keys), maxKnownKeys)] {
		query.Add("key", key.ID)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, v.env.Settings.URL+FeedPath+"?"+query.Encode(), nil)
	if err != nil {
		return nil, err
	}
	if cookie != "" {
		request.Header.Set("Cookie", askedCookie+"="+cookie)
	}
	response, err := v.client.Do(request)
	if err != nil {
		return nil, outbound.WithoutURL(err)
	}
	defer func() { _ = response.Body.Close() }()
	var body struct{ List, Detail string }
	err = json.NewDecoder(response.Body).Decode(&body)
	if response.StatusCode == http.StatusBadRequest && body.Detail != "" {
		return nil, fmt.Errorf("%w: %s", errRejected, body.Detail)
	}
	if err != nil || response.StatusCode != http.StatusOK {
		return nil, errors.Join(fmt.Errorf("status %d: %s", response.StatusCode, body.Detail), err)
	}
	var page token.RevocationClaims
	// The nonce shows that it is fresh, whatever the two clocks say.
	if err := ring.Verify(token.Revocations, body.List, time.Unix(0, 0), &page); err != nil {
		return nil, err
	}
	if page.Audience != nonce {
		return nil, errors.New("the list answers another request")
	}
	return &page, nil
}

func (v *Verifier) apply(page *token.RevocationClaims, sent []string) (more bool, err error) {
	keys, err := token.ParsePublicKeys([]byte(page.Keys))
	if err != nil {
		return false, err
	}
	afresh := page.Epoch != v.epoch || page.Diverged
	if err := v.remember(page, sent, afresh); err != nil {
		return false, err
	}
	for _, revocation := range page.Revoked {
		v.env.View.Forget(revocation.User)
	}
	if afresh || !slices.EqualFunc(keys, v.ring.Load().Keys, func(a, b token.Key) bool { return a.ID == b.ID }) {
		v.ring.Store(&token.Keyring{Issuer: v.env.Settings.URL, Keys: keys})
		v.env.View.Publish(v.env.Snapshot()) // outdates every cached caller
	}
	v.epoch = page.Epoch
	v.position = page.Next
	return page.More, nil
}

func (v *Verifier) remember(page *token.RevocationClaims, sent []string, afresh bool) error {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if afresh {
		v.env.View.Distrust() // until the whole list has been read again
		clear(v.revoked)
		clear(v.refused)
		v.notBefore = epochStart(page.Epoch)
	}
	if len(v.revoked)+len(page.Revoked) > maxRevocations {
		return fmt.Errorf("there are more than %d live revocations", maxRevocations)
	}
	for _, revocation := range page.Revoked {
		key := revocationKey{user: revocation.User, session: revocation.Session}
		revocation.Until = max(revocation.Until, v.revoked[key].Until)
		v.revoked[key] = revocation
	}
	v.canAsk.Store(page.Mark != "")
	if page.Mark != "" {
		v.replaceMarks(sent, page.Mark)
		v.env.View.Forget(slices.Collect(maps.Keys(v.unconfirmed))...)
		clear(v.unconfirmed)
	}
	return nil
}

// Sweep forgets revocations whose cookies have expired anyway.
func (v *Verifier) Sweep(context.Context) error {
	now := v.env.Now()
	v.mutex.Lock()
	defer v.mutex.Unlock()
	maps.DeleteFunc(v.revoked, func(_ revocationKey, r token.Revocation) bool { return r.Until < now.Unix() })
	maps.DeleteFunc(v.refused, func(_ string, expires int64) bool { return expires < now.Unix() })
	return nil
}
