package verifier

import (
	"context"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/keys"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
)

// FeedPath is where the login server offers its [Feed].
const FeedPath = "/api/revocations"

const epochName = "epoch"

// BeginEpoch follows a restore, which forgets sessions and revocations alike.
// Verifiers then read the list afresh, and have every older cookie renewed.
func BeginEpoch(tx *store.Tx, now time.Time) error {
	return tx.SetMeta(epochName, strconv.FormatInt(now.Unix(), 10)+"."+token.Random())
}

// epochStart is in Unix seconds, and 0 if there has been no restore.
func epochStart(epoch string) int64 {
	seconds, _, _ := strings.Cut(epoch, ".")
	start, _ := strconv.ParseInt(seconds, 10, 64)
	return start
}

const (
	pageSize     = 2000
	maxKnownKeys = 16
	maxNonce     = 64
)

// Feed returns one signed page of keys and revocations. It is signed with a key
// that the asker already trusts, retired or not, so a verifier with an old key
// file still catches up.
func Feed(ctx context.Context, c *core.Core, query url.Values) (string, error) {
	if len(c.Settings.CookieDomains) == 0 {
		return "", refusal.NotFound(`This server has no "cookie_domains", so it serves no verifiers.`)
	}
	if len(query.Get("nonce")) > maxNonce || len(query["key"]) > maxKnownKeys {
		return "", refusal.Invalid("Send a nonce of at most %d bytes and at most %d keys.", maxNonce, maxKnownKeys)
	}
	now, ring, reader := c.Now(), c.Snapshot().Ring, c.Store.Read(ctx)
	page := token.RevocationClaims{Standard: token.NewStandard("", query.Get("nonce"), now, now.Add(time.Minute))}
	var err error
	if page.Keys, err = keys.ExportPEM(ring, now); err != nil {
		return "", err
	}
	if page.Epoch, err = reader.Meta(epochName); err != nil {
		return "", err
	}
	if page.Epoch == query.Get("epoch") {
		page.Next, _ = strconv.ParseInt(query.Get("after"), 10, 64)
	}
	revocations, err := reader.RevocationsAfter(page.Next, pageSize)
	if err != nil {
		return "", err
	}
	for _, r := range revocations {
		entry := token.Revocation{User: token.ShortHash(r.UserID), Version: r.Version, Until: r.ExpiresAt.Unix()}
		if r.SessionID != "" {
			entry.Session = token.ShortHash(r.SessionID)
		}
		page.Revoked, page.Next = append(page.Revoked, entry), r.Seq
	}
	page.More = len(revocations) == pageSize
	for _, id := range query["key"] {
		if key := ring.Find(id); key != nil && key.Alg == token.ES256 {
			return ring.SignWith(key, token.Revocations, &page)
		}
	}
	return "", refusal.Invalid(`None of the verifier's keys is this server's. Give it a new file from "postern key export".`)
}
