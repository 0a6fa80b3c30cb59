package enginetest

import (
	"cmp"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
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

type Object = map[string]any

var providerKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	return key
})

// FakeProvider is an OpenID provider that signs in whoever comes, as the person
// in IDToken. It holds its client to PKCE, one-use codes and rotating refresh
// tokens. Tests add each real provider's documented quirks on top.
type FakeProvider struct {
	*httptest.Server
	*http.ServeMux
	t testing.TB

	sync.Mutex
	Issuer    string
	Discovery Object // added to the standard document
	IDToken   Object // added to the standard claims; nil removes one
	Userinfo  Object
	Signer    *rsa.PrivateKey
	Down      bool
	// RefuseRefresh is the error with which to answer a refresh, and RefuseWith its status, if not 400.
	RefuseRefresh string
	RefuseWith    int
	// GivesRefresh decides by the authorization request; nil always does.
	GivesRefresh func(asked url.Values) bool
	// OneToken is Dex's way: a login replaces the refresh token of the one before.
	OneToken         bool
	UnknownScopes    []string
	UserinfoStatus   int
	RefreshSendsNoID bool
	SecretInBody     bool

	asked     url.Values // the last authorization request
	codes     map[string]url.Values
	Refresh   map[string]Object // the claims of each live refresh token's login
	Exchanges int
}

func NewFakeProvider(t testing.TB) *FakeProvider {
	return StartFakeProvider(t, (*httptest.Server).Start)
}

func StartFakeProvider(t testing.TB, start func(*httptest.Server)) *FakeProvider {
	p := &FakeProvider{
		ServeMux:  http.NewServeMux(),
		t:         t,
		Signer:    providerKey(),
		codes:     map[string]url.Values{},
		Refresh:   map[string]Object{},
		Discovery: Object{},
		Userinfo:  Object{},
		IDToken:   Object{"sub": "sam-1", "email": "Sam@Example.com", "email_verified": true, "name": "Sam Doe", "groups": []string{"staff"}},
	}
	p.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.Lock()
		defer p.Unlock()
		if p.Down {
			http.Error(w, "down for maintenance", http.StatusServiceUnavailable)
		} else {
			p.ServeHTTP(w, r)
		}
	}))
	p.Config.ErrorLog = log.New(io.Discard, "", 0)
	start(p.Server)
	t.Cleanup(p.Close)
	p.Issuer = p.URL
	p.HandleFunc("/authorize", p.Authorize)
	p.HandleFunc("POST /token", p.Token)
	p.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) {
		Reply(w, 200, jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: providerKey().Public(), KeyID: "k", Algorithm: "RS256"}}})
	})
	p.HandleFunc("/userinfo", func(w http.ResponseWriter, _ *http.Request) {
		Reply(w, cmp.Or(p.UserinfoStatus, 200), With(Object{"sub": p.IDToken["sub"]}, p.Userinfo))
	})
	p.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/.well-known/openid-configuration") {
			http.NotFound(w, r)
			return
		}
		Reply(w, 200, With(Object{
			"issuer": p.Issuer, "authorization_endpoint": p.URL + "/authorize", "token_endpoint": p.URL + "/token",
			"jwks_uri": p.URL + "/keys", "userinfo_endpoint": p.URL + "/userinfo", "id_token_signing_alg_values_supported": []string{"RS256"},
		}, p.Discovery))
	})
	return p
}

// As adds the provider to a config.
func (p *FakeProvider) As(name string, tweaks ...func(*forwardauth.Provider)) Tweak {
	return func(c *forwardauth.Config) {
		provider := forwardauth.Provider{
			Name:         name,
			Issuer:       p.Issuer,
			ClientID:     "postern",
			ClientSecret: "fake-client-secret",
			Allow:        []string{"anyone"},
		}
		for _, change := range tweaks {
			change(&provider)
		}
		c.Providers = append(c.Providers, provider)
	}
}

// Set changes the provider while it serves.
func (p *FakeProvider) Set(change func()) {
	p.Lock()
	defer p.Unlock()
	change()
}

func (p *FakeProvider) Says(claims Object) { p.Set(func() { maps.Copy(p.IDToken, claims) }) }

// Ends revokes the refresh tokens of the logins that had a claim.
func (p *FakeProvider) Ends(claim, value string) {
	p.Set(func() { maps.DeleteFunc(p.Refresh, func(_ string, login Object) bool { return login[claim] == value }) })
}

func (p *FakeProvider) LastAsked(name string) (value string) {
	p.Set(func() { value = p.asked.Get(name) })
	return value
}

func With(base, changes Object) Object {
	maps.Copy(base, changes)
	maps.DeleteFunc(base, func(_ string, value any) bool { return value == nil })
	return base
}

func Reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func (p *FakeProvider) Authorize(w http.ResponseWriter, r *http.Request) {
	code := rand.Text()
	p.asked = r.URL.Query()
	p.codes[code] = p.asked
	back := Form("code", code, "state", p.asked.Get("state"))
	if slices.ContainsFunc(p.UnknownScopes, func(scope string) bool { return strings.Contains(p.asked.Get("scope"), scope) }) {
		back = Form("error", "invalid_scope", "state", p.asked.Get("state"))
	}
	http.Redirect(w, r, p.asked.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
}

// TakeCode returns the request that a code answered, or nil.
func (p *FakeProvider) TakeCode(r *http.Request) url.Values {
	asked := p.codes[r.FormValue("code")]
	delete(p.codes, r.FormValue("code"))
	p.Exchanges++
	if asked.Get("code_challenge") != oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) ||
		asked.Get("redirect_uri") != r.FormValue("redirect_uri") {
		return nil
	}
	return asked
}

func (p *FakeProvider) Token(w http.ResponseWriter, r *http.Request) {
	_, secret, _ := r.BasicAuth()
	if p.SecretInBody {
		secret = r.FormValue("client_secret")
	}
	if secret != "fake-client-secret" {
		Reply(w, 401, Object{"error": "invalid_client"})
		return
	}
	tokens := Object{"access_token": "fake-access", "token_type": "Bearer", "expires_in": 3600}
	login := Object{"sub": p.IDToken["sub"], "sid": p.IDToken["sid"]}
	if r.FormValue("grant_type") == "refresh_token" {
		login = p.Refresh[r.FormValue("refresh_token")]
		if p.RefuseRefresh != "" || login == nil {
			unknown := map[bool]string{false: "invalid_grant", true: "invalid_request"}[p.OneToken]
			Reply(w, cmp.Or(p.RefuseWith, 400), Object{"error": cmp.Or(p.RefuseRefresh, unknown)})
			return
		}
		delete(p.Refresh, r.FormValue("refresh_token"))
		if !p.RefreshSendsNoID {
			tokens["id_token"] = p.Sign(With(maps.Clone(p.IDToken), login))
		}
	} else if asked := p.TakeCode(r); asked != nil {
		tokens["id_token"] = p.Sign(With(Object{"nonce": asked.Get("nonce")}, p.IDToken))
		if p.GivesRefresh != nil && !p.GivesRefresh(asked) {
			Reply(w, 200, tokens)
			return
		}
		if p.OneToken {
			clear(p.Refresh)
		}
	} else {
		Reply(w, 400, Object{"error": "invalid_grant"})
		return
	}
	next := "fake-refresh-" + rand.Text()
	p.Refresh[next] = login
	Reply(w, 200, With(tokens, Object{"refresh_token": next}))
}

func (p *FakeProvider) Sign(claims Object) string {
	standard := Object{"iss": p.Issuer, "aud": "postern", "iat": time.Now().Unix(), "exp": time.Now().AddDate(1, 0, 0).Unix()}
	unsigned := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.MapClaims(With(standard, claims)))
	unsigned.Header["kid"] = "k"
	signed, err := unsigned.SignedString(p.Signer)
	if err != nil {
		p.t.Error(err)
	}
	return signed
}
