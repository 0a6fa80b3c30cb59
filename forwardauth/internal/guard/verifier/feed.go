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
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// FeedPath is where the login server offers its [Feed].
const FeedPath = "/api/revocations"

// askedCookie carries the cookie that a verifier asks about. Proxies keep the
// Cookie header out of their logs, unlike a URL.
const askedCookie = "postern_asked"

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
	maxMarks     = 64
)

// Feed is the login server's side.
type Feed struct {
	env   *core.Env
	store *store.Store
	keys  *keys.Current
}

// NewFeed returns a Feed.
func NewFeed(env *core.Env, db *store.Store, current *keys.Current) *Feed {
	return &Feed{env: env, store: db, keys: current}
}

// Answer returns the keys, and either one page of revocations or the verdict on a
// cookie. It is signed with a key that the asker already trusts, retired or not,
// so a verifier with an old key file still catches up.
func (f *Feed) Answer(request *http.Request) (string, error) {
	query := request.URL.Query()
	if len(f.env.Settings.CookieDomains) == 0 {
		return "", refusal.NotFound(`This server has no "cookie_domains", so it serves no verifiers.`)
	}
	if len(query.Get("nonce")) > maxNonce || len(query["key"]) > maxKnownKeys || len(query["mark"]) > maxMarks {
		return "", refusal.Invalid("Send a nonce of at most %d bytes, at most %d keys and at most %d marks.", maxNonce, maxKnownKeys, maxMarks)
	}
	now := f.env.Now()
	ring := f.keys.Ring()
	signer := sharedKey(ring, query["key"])
	if signer == nil {
		return "", refusal.Invalid(`None of the verifier's keys is this server's. Give it a new file from "postern key export".`)
	}
	page := token.RevocationClaims{Standard: token.NewStandard("", query.Get("nonce"), now, now.Add(time.Minute))}
	var err error
	if page.Keys, err = keys.ExportPEM(ring, now); err != nil {
		return "", err
	}
	err = f.store.ReadInstant(request.Context(), func(reader *store.Reader) error {
		if err := locate(reader, query["mark"], &page); err != nil {
			return err
		}
		asked := request.CookiesNamed(askedCookie)
		if len(asked) == 0 {
			return f.list(reader, query, &page)
		}
		good, err := f.isCurrent(reader, asked[0].Value)
		page.Verdict = &token.Verdict{Cookie: token.Hash(asked[0].Value), Good: good}
		return err
	})
	if err != nil {
		return "", err
	}
	return ring.SignWith(signer, token.Revocations, &page)
}

func sharedKey(ring *token.Keyring, ids []string) *token.Key {
	for _, id := range ids {
		if key := ring.Find(id); key != nil && key.Alg == token.ES256 {
			return key
		}
	}
	return nil
}

// locate says where the store's history stands, and whether it led through the asker's marks.
func locate(reader *store.Reader, sent []string, page *token.RevocationClaims) error {
	marks := make([]store.Mark, len(sent))
	for i, text := range sent {
		seq, seal, _ := strings.Cut(text, ".")
		number, err := strconv.ParseInt(seq, 10, 64)
		if err != nil {
			return refusal.Invalid(`Each "mark" must be the "mark" of an earlier answer.`)
		}
		marks[i] = store.Mark{Seq: number, Seal: seal}
	}
	descends, err := reader.Changes().Descends(marks)
	if err != nil {
		return err
	}
	head, err := reader.Changes().Head()
	page.Mark = fmt.Sprintf("%d.%s", head.Seq, head.Seal)
	page.Diverged = !descends
	return err
}

// providersTag is part of the epoch, since a provider that leaves the config, or
// returns, changes which cookies count and writes nothing to the list.
func (f *Feed) providersTag() string {
	var names []string
	for _, provider := range f.env.Settings.Providers {
		names = append(names, provider.Name)
	}
	slices.Sort(names)
	return token.ShortHash(strings.Join(names, " "))
}

func (f *Feed) list(reader *store.Reader, query url.Values, page *token.RevocationClaims) (err error) {
	if page.Epoch, err = reader.Metadata().Epoch(); err != nil {
		return err
	}
	page.Epoch += "." + f.providersTag()
	if page.Epoch == query.Get("epoch") && !page.Diverged {
		page.Next, _ = strconv.ParseInt(query.Get("after"), 10, 64)
	}
	revocations, err := reader.Changes().RevocationsAfter(page.Next, pageSize)
	for _, r := range revocations {
		entry := token.Revocation{User: token.ShortHash(r.UserID), Version: r.Version, Until: r.ExpiresAt.Unix()}
		if r.SessionID != "" {
			entry.Session = token.ShortHash(r.SessionID)
		}
		page.Revoked = append(page.Revoked, entry)
		page.Next = r.Seq
	}
	page.More = len(revocations) == pageSize
	return err
}

// isCurrent reports whether the store bears out all that a domain cookie claims.
// If it does, whatever ends that later will be on the list. Idleness is no part
// of it, since the login server never hears of a use at a verifier.
func (f *Feed) isCurrent(reader *store.Reader, cookie string) (bool, error) {
	var claims token.SiteClaims
	snapshot := f.env.Snapshot()
	authentic := len(cookie) <= token.MaxJWT && f.keys.Ring().Verify(token.Site, cookie, f.env.Now(), &claims) == nil
	if !authentic {
		return false, nil
	}
	var user *store.User
	login, err := reader.Sessions().ByID(claims.Session)
	if err == nil {
		user, err = reader.Users().ByID(login.UserID)
	}
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	profile, err := claims.ReadProfile()
	return err == nil && profile.Describes(session.ProfileOf(snapshot, user)) &&
		session.CanSignIn(user) == nil && snapshot.Supports(login.DependsOn) &&
		(login.SecondFactor || !claims.SecondFactor) && claims.Expires <= login.ExpiresAt.Unix(), nil
}
