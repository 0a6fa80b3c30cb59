package forwardauth_test

import (
	"cmp"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth"
)

type object = map[string]any

var providerKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	return key
})

// fakeProvider is an OpenID provider that signs in whoever comes, as the person
// in idToken. It holds its client to PKCE, one-use codes and rotating refresh
// tokens. Tests add each real provider's documented quirks on top.
type fakeProvider struct {
	*httptest.Server
	*http.ServeMux
	t testing.TB

	sync.Mutex
	issuer    string
	discovery object // added to the standard document
	idToken   object // added to the standard claims; nil removes one
	userinfo  object
	signer    *rsa.PrivateKey
	down      bool
	// refuseRefresh is the error with which to answer a refresh, and refuseWith its status, if not 400.
	refuseRefresh string
	refuseWith    int
	// givesRefresh decides by the authorization request; nil always does.
	givesRefresh func(asked url.Values) bool
	// oneToken is Dex's way: a login replaces the refresh token of the one before.
	oneToken         bool
	unknownScopes    []string
	userinfoStatus   int
	refreshSendsNoID bool
	secretInBody     bool

	asked     url.Values // the last authorization request
	codes     map[string]url.Values
	refresh   map[string]object // the claims of each live refresh token's login
	exchanges int
}

func newFakeProvider(t testing.TB) *fakeProvider {
	return startFakeProvider(t, (*httptest.Server).Start)
}

func startFakeProvider(t testing.TB, start func(*httptest.Server)) *fakeProvider {
	p := &fakeProvider{
		ServeMux: http.NewServeMux(), t: t, signer: providerKey(), codes: map[string]url.Values{}, refresh: map[string]object{}, discovery: object{}, userinfo: object{},
		idToken: object{"sub": "sam-1", "email": "Sam@Example.com", "email_verified": true, "name": "Sam Doe", "groups": []string{"staff"}},
	}
	p.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.Lock()
		defer p.Unlock()
		if p.down {
			http.Error(w, "down for maintenance", http.StatusServiceUnavailable)
		} else {
			p.ServeHTTP(w, r)
		}
	}))
	p.Config.ErrorLog = log.New(io.Discard, "", 0)
	start(p.Server)
	t.Cleanup(p.Close)
	p.issuer = p.URL
	p.HandleFunc("/authorize", p.authorize)
	p.HandleFunc("POST /token", p.token)
	p.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, 200, jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: providerKey().Public(), KeyID: "k", Algorithm: "RS256"}}})
	})
	p.HandleFunc("/userinfo", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, cmp.Or(p.userinfoStatus, 200), with(object{"sub": p.idToken["sub"]}, p.userinfo))
	})
	p.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/.well-known/openid-configuration") {
			http.NotFound(w, r)
			return
		}
		reply(w, 200, with(object{
			"issuer": p.issuer, "authorization_endpoint": p.URL + "/authorize", "token_endpoint": p.URL + "/token",
			"jwks_uri": p.URL + "/keys", "userinfo_endpoint": p.URL + "/userinfo", "id_token_signing_alg_values_supported": []string{"RS256"},
		}, p.discovery))
	})
	return p
}

// as adds the provider to a config.
func (p *fakeProvider) as(name string, tweaks ...func(*forwardauth.Provider)) tweak {
	return func(c *forwardauth.Config) {
		provider := forwardauth.Provider{Name: name, Issuer: p.issuer, ClientID: "postern", ClientSecret: "fake-client-secret", Allow: []string{"anyone"}}
		for _, change := range tweaks {
			change(&provider)
		}
		c.Providers = append(c.Providers, provider)
	}
}

// set changes the provider while it serves.
func (p *fakeProvider) set(change func()) {
	p.Lock()
	defer p.Unlock()
	change()
}

func (p *fakeProvider) says(claims object) { p.set(func() { maps.Copy(p.idToken, claims) }) }

// ends revokes the refresh tokens of the logins that had a claim.
func (p *fakeProvider) ends(claim, value string) {
	p.set(func() { maps.DeleteFunc(p.refresh, func(_ string, login object) bool { return login[claim] == value }) })
}

func (p *fakeProvider) lastAsked(name string) (value string) {
	p.set(func() { value = p.asked.Get(name) })
	return value
}

func with(base, changes object) object {
	maps.Copy(base, changes)
	maps.DeleteFunc(base, func(_ string, value any) bool { return value == nil })
	return base
}

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func (p *fakeProvider) authorize(w http.ResponseWriter, r *http.Request) {
	code := rand.Text()
	p.asked = r.URL.Query()
	p.codes[code] = p.asked
	back := form("code", code, "state", p.asked.Get("state"))
	if slices.ContainsFunc(p.unknownScopes, func(scope string) bool { return strings.Contains(p.asked.Get("scope"), scope) }) {
		back = form("error", "invalid_scope", "state", p.asked.Get("state"))
	}
	http.Redirect(w, r, p.asked.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
}

// takeCode returns the request that a code answered, or nil.
func (p *fakeProvider) takeCode(r *http.Request) url.Values {
	asked := p.codes[r.FormValue("code")]
	delete(p.codes, r.FormValue("code"))
	if p.exchanges++; asked.Get("code_challenge") != oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) ||
		asked.Get("redirect_uri") != r.FormValue("redirect_uri") {
		return nil
	}
	return asked
}

func (p *fakeProvider) token(w http.ResponseWriter, r *http.Request) {
	_, secret, _ := r.BasicAuth()
	if p.secretInBody {
		secret = r.FormValue("client_secret")
	}
	if secret != "fake-client-secret" {
		reply(w, 401, object{"error": "invalid_client"})
		return
	}
	tokens := object{"access_token": "fake-access", "token_type": "Bearer", "expires_in": 3600}
	login := object{"sub": p.idToken["sub"], "sid": p.idToken["sid"]}
	if r.FormValue("grant_type") == "refresh_token" {
		if login = p.refresh[r.FormValue("refresh_token")]; p.refuseRefresh != "" || login == nil {
			unknown := map[bool]string{false: "invalid_grant", true: "invalid_request"}[p.oneToken]
			reply(w, cmp.Or(p.refuseWith, 400), object{"error": cmp.Or(p.refuseRefresh, unknown)})
			return
		}
		if delete(p.refresh, r.FormValue("refresh_token")); !p.refreshSendsNoID {
			tokens["id_token"] = p.sign(with(maps.Clone(p.idToken), login))
		}
	} else if asked := p.takeCode(r); asked != nil {
		tokens["id_token"] = p.sign(with(object{"nonce": asked.Get("nonce")}, p.idToken))
		if p.givesRefresh != nil && !p.givesRefresh(asked) {
			reply(w, 200, tokens)
			return
		}
		if p.oneToken {
			clear(p.refresh)
		}
	} else {
		reply(w, 400, object{"error": "invalid_grant"})
		return
	}
	next := "fake-refresh-" + rand.Text()
	p.refresh[next] = login
	reply(w, 200, with(tokens, object{"refresh_token": next}))
}

func (p *fakeProvider) sign(claims object) string {
	standard := object{"iss": p.issuer, "aud": "postern", "iat": time.Now().Unix(), "exp": time.Now().AddDate(1, 0, 0).Unix()}
	unsigned := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.MapClaims(with(standard, claims)))
	unsigned.Header["kid"] = "k"
	signed, err := unsigned.SignedString(p.signer)
	if err != nil {
		p.t.Error(err)
	}
	return signed
}

// through signs in at a provider, and returns the page at the end.
func (w *world) through(provider string) *answer {
	w.Helper()
	return w.browser().open("/login/" + provider)
}

// me describes the browser's user as "name|email|groups|roles".
func (b *browser) me() string {
	b.Helper()
	var who forwardauth.Identity
	must(b, json.Unmarshal([]byte(b.fetch("/api/me").expect(200).body), &who))
	return strings.Join([]string{who.Name, who.Email, strings.Join(who.Groups, ";"), strings.Join(who.Roles, ";")}, "|")
}

// recheck moves the clock to the next re-check, and runs it.
func (w *world) recheck(provider string) {
	w.Helper()
	w.advance(15 * time.Minute)
	parts := w.engine.Parts()
	must(w, parts.Accounts.Recheck(w.Context(), provider))
	// The background job may have claimed it first.
	lease := w.now().Add(15 * time.Minute).UnixMilli()
	eventually(w, "the re-check", func() bool {
		return w.rows(fmt.Sprint("identities WHERE (tokens <> '' OR doubt_at > 0) AND check_at > ", lease)) == 0
	})
}
