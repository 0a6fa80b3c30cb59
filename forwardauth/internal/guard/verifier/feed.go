package verifier

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// FeedPath is where the login server serves its [Feed].
const FeedPath = "/api/revocations"

// confirmCookie carries the cookie that a verifier asks about. It is not sent in the URL, because proxies log URLs and
// do not log the Cookie header.
const confirmCookie = "postern_asked"

// pageSize is the number of revocations in one response.
const pageSize = 2000

// Limits on a verifier's request.
const (
	maxKnownKeys   = 16
	maxNonceLength = 64
	maxMarks       = 64
)

// Feed runs in the login server, and serves keys, revocations and verdicts to verifiers.
type Feed struct {
	env   *core.Env
	store *store.Store
	keys  *keys.Current
}

// NewFeed returns a Feed.
func NewFeed(env *core.Env, db *store.Store, current *keys.Current) *Feed {
	return &Feed{env: env, store: db, keys: current}
}

// Answer returns a signed token with the public keys, and either one page of revocations or the verdict on a cookie.
// It signs with a key that the verifier already trusts, even a retired one, so that a verifier with an old key file
// can still catch up.
func (f *Feed) Answer(request *http.Request) (string, error) {
	query := request.URL.Query()
	if len(f.env.Settings.CookieDomains) == 0 {
		return "", refusal.NotFound(`This server has no "cookie_domains", so it serves no verifiers.`)
	}
	if len(query.Get("nonce")) > maxNonceLength || len(query["key"]) > maxKnownKeys || len(query["mark"]) > maxMarks {
		return "", refusal.Invalid("Send a nonce of at most %d bytes, at most %d keys and at most %d marks.",
			maxNonceLength, maxKnownKeys, maxMarks)
	}
	now := f.env.Now()
	ring := f.keys.Ring()
	signer := findSigningKey(ring, query["key"])
	if signer == nil {
		return "", refusal.Invalid(`None of the verifier's keys is this server's. Give it a new file from "postern key export".`)
	}
	publicKeys, err := keys.ExportPEM(ring, now)
	if err != nil {
		return "", err
	}
	page := token.RevocationClaims{
		Standard: token.NewStandard("", query.Get("nonce"), now, now.Add(time.Minute)),
		Keys:     publicKeys,
	}
	err = f.store.ReadConsistent(request.Context(), func(reader *store.Reader) error {
		if err := addHistory(reader, query["mark"], &page); err != nil {
			return err
		}
		if cookies := request.CookiesNamed(confirmCookie); len(cookies) > 0 {
			return f.addVerdict(reader, cookies[0].Value, &page)
		}
		return f.addRevocations(reader, query, &page)
	})
	if err != nil {
		return "", err
	}
	return ring.SignWith(signer, token.Revocations, &page)
}

// findSigningKey returns the first of the verifier's keys that this server can sign with, or nil.
func findSigningKey(ring *token.Keyring, ids []string) *token.Key {
	for _, id := range ids {
		if key := ring.Find(id); key != nil && key.Alg == token.ES256 {
			return key
		}
	}
	return nil
}

// addHistory adds the store's current mark to a page, and whether the store's history lacks any of the verifier's marks.
func addHistory(reader *store.Reader, sentMarks []string, page *token.RevocationClaims) error {
	marks := make([]store.Position, len(sentMarks))
	for i, text := range sentMarks {
		sequenceText, checksum, _ := strings.Cut(text, ".")
		sequence, err := strconv.ParseInt(sequenceText, 10, 64)
		if err != nil {
			return refusal.Invalid(`Each "mark" must be the "mark" of an earlier answer.`)
		}
		marks[i] = store.Position{Seq: sequence, Checksum: checksum}
	}
	descends, err := reader.Changes().ContainsAll(marks)
	if err != nil {
		return err
	}
	head, err := reader.Changes().Head()
	if err != nil {
		return err
	}
	page.Mark = fmt.Sprintf("%d.%s", head.Seq, head.Checksum)
	page.Diverged = !descends
	return nil
}

// addRevocations adds the revocations after the verifier's position to a page. It starts from the beginning of the list
// if the epoch has changed or the history has diverged.
func (f *Feed) addRevocations(reader *store.Reader, query url.Values, page *token.RevocationClaims) error {
	storeEpoch, err := reader.Metadata().Epoch()
	if err != nil {
		return err
	}
	page.Epoch = storeEpoch + "." + f.providersHash()
	if page.Epoch == query.Get("epoch") && !page.Diverged {
		page.Next, _ = strconv.ParseInt(query.Get("after"), 10, 64) // a malformed position is the beginning
	}
	revocations, err := reader.Changes().RevocationsAfter(page.Next, pageSize)
	if err != nil {
		return err
	}
	for _, revocation := range revocations {
		entry := token.Revocation{
			User:    token.ShortHash(revocation.UserID),
			Version: revocation.Version,
			Until:   revocation.ExpiresAt.Unix(),
		}
		if revocation.SessionID != "" {
			entry.Session = token.ShortHash(revocation.SessionID)
		}
		page.Revoked = append(page.Revoked, entry)
		page.Next = revocation.Seq
	}
	page.More = len(revocations) == pageSize
	return nil
}

// providersHash returns a hash of the providers' names. It is part of the epoch, because removing a provider from the
// config, or adding it back, changes which cookies are valid without adding to the revocation list.
func (f *Feed) providersHash() string {
	var names []string
	for _, provider := range f.env.Settings.Providers {
		names = append(names, provider.Name)
	}
	slices.Sort(names)
	return token.ShortHash(strings.Join(names, " "))
}

func (f *Feed) addVerdict(reader *store.Reader, cookie string, page *token.RevocationClaims) error {
	current, err := f.isCurrent(reader, cookie)
	if err != nil {
		return err
	}
	page.Verdict = &token.Verdict{Cookie: token.Hash(cookie), Good: current}
	return nil
}

// isCurrent reports whether the store agrees with everything that a domain cookie claims. If it does, any later change
// will appear in the revocation list. The idle timeout does not apply, because the login server never learns of a use
// at a verifier.
func (f *Feed) isCurrent(reader *store.Reader, cookie string) (bool, error) {
	var claims token.SiteClaims
	snapshot := f.env.Snapshot()
	authentic := len(cookie) <= token.MaxJWT && f.keys.Ring().Verify(token.Site, cookie, f.env.Now(), &claims) == nil
	if !authentic {
		return false, nil
	}
	stored, err := reader.Sessions().ByID(claims.Session)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	user, err := reader.Users().ByID(stored.UserID)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return profileIsCurrent(snapshot, &claims, user) && sessionCovers(snapshot, stored, &claims), nil
}

// profileIsCurrent reports whether a cookie carries the current profile of a user who may sign in.
func profileIsCurrent(snapshot *registry.Snapshot, claims *token.SiteClaims, user *store.User) bool {
	profile, err := claims.ReadProfile()
	if err != nil {
		return false
	}
	return profile.Describes(session.ProfileOf(snapshot, user)) && session.CanSignIn(user) == nil
}

// sessionCovers reports whether a session is still supported, and is as strong and lasts as long as a cookie claims.
func sessionCovers(snapshot *registry.Snapshot, stored *store.Session, claims *token.SiteClaims) bool {
	if claims.SecondFactor && !stored.SecondFactor {
		return false
	}
	return snapshot.Supports(stored.DependsOn) && claims.Expires <= stored.ExpiresAt.Unix()
}
