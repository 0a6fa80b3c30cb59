package openid_test

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"maps"
	"math"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/net/html"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const (
	replayFarewell = "https://grafana.example.com/farewell"
	replaySecret   = "the-second-client's-secret"
)

// replayApps are the two clients of the OpenID Foundation's plans. They have no
// url, beneath which any address would be allowed after a logout.
func replayApps(c *forwardauth.Config) {
	first := forwardauth.App{
		Name: "first", Secret: AppSecret, Allow: []string{"group:staff"}, Grants: []string{"authorization_code", "refresh_token"},
		RedirectURIs: []string{CallbackURL}, PostLogoutRedirectURIs: []string{replayFarewell},
	}
	second := first
	second.Name = "second"
	second.Secret = replaySecret
	c.Apps = []forwardauth.App{first, second}
	c.Sites = nil
}

// replay is the relying party and the browser of one module. It knows the
// provider from discovery alone, and leaves tokens to go-oidc.
type replay struct {
	*Browser
	provider       *oidc.Provider
	metadata       map[string]any
	client, secret string
	secretInBody   bool
	formPost       bool
}

// replayModules are named as in the Foundation's suite, less "oidcc-".
type replayModules map[string]func(*replay)

func (modules replayModules) run(t *testing.T, shared *World, formPost bool) {
	for _, name := range slices.Sorted(maps.Keys(modules)) {
		t.Run("oidcc-"+name, func(t *testing.T) {
			w := *shared
			w.TB = t
			r := &replay{Browser: w.Browser(), client: "first", secret: AppSecret, formPost: formPost}
			var err error
			r.provider, err = oidc.NewProvider(r.online(), LoginURL)
			Must(t, err)
			Must(t, r.provider.Claims(&r.metadata))
			modules[name](r)
		})
	}
}

func (r *replay) online() context.Context {
	return oidc.ClientContext(r.Context(), &http.Client{Transport: r})
}

// RoundTrip carries go-oidc's requests for metadata and keys.
func (r *replay) RoundTrip(request *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	r.Handler.ServeHTTP(recorder, httptest.NewRequest(request.Method, request.URL.String(), nil))
	return recorder.Result(), nil
}

func (r *replay) endpoint(name string) string { return r.metadata[name+"_endpoint"].(string) }

func (r *replay) advertises(list, value string) bool {
	values, _ := r.metadata[list+"_supported"].([]any)
	return slices.Contains(values, any(value))
}

// request is an authorization request. A pair with no value removes a parameter.
func (r *replay) request(pairs ...string) url.Values {
	request := Form("response_type", "code", "client_id", r.client, "redirect_uri", CallbackURL, "scope", "openid", "state", rand.Text(), "nonce", rand.Text())
	if r.formPost {
		request.Set("response_mode", "form_post")
	}
	maps.Copy(request, Form(pairs...))
	maps.DeleteFunc(request, func(_ string, values []string) bool { return values[0] == "" })
	return request
}

func (r *replay) visit(request url.Values) *Answer {
	r.Helper()
	return r.Open(r.endpoint("authorization") + "?" + request.Encode())
}

// callback returns what the client receives, which must come in the mode asked for.
func (r *replay) callback(request url.Values, last *Answer) url.Values {
	r.Helper()
	address, query, _ := strings.Cut(last.URL, "?")
	received, err := url.ParseQuery(query)
	Must(r, err)
	if r.formPost {
		Contains(r, "the caching of the form", last.Expect(200).Header.Get("Cache-Control"), "no-store")
		address, received = r.postedForm(last)
	}
	if address != CallbackURL {
		r.Fatalf("the browser did not reach the client, but %s:\n%s", last.URL, last.Text())
	}
	Equal(r, "state", received["state"], request["state"])
	Equal(r, "iss", received.Get("iss"), LoginURL)
	return received
}

func (r *replay) postedForm(page *Answer) (action string, fields url.Values) {
	r.Helper()
	root, err := html.Parse(strings.NewReader(page.Content))
	Must(r, err)
	fields = url.Values{}
	for node := range root.Descendants() {
		attributes := map[string]string{}
		for _, attribute := range node.Attr {
			attributes[attribute.Key] = attribute.Val
		}
		if node.Data == "form" && attributes["method"] == "post" && attributes["enctype"] == "" {
			action = attributes["action"]
		} else if node.Data == "input" {
			fields.Add(attributes["name"], attributes["value"])
		}
	}
	return action, fields
}

// replayErrorText is what RFC 6749 allows in an error_description.
var replayErrorText = regexp.MustCompile(`^[ !#-\[\]-~]*$`)

func (r *replay) expectRefusal(request url.Values, last *Answer, codes ...string) {
	r.Helper()
	received := r.callback(request, last)
	if !slices.Contains(codes, received.Get("error")) || !replayErrorText.MatchString(received.Get("error_description")) {
		r.Errorf("want one of %q, got %v", codes, received)
	}
	for _, name := range []string{"error", "error_description", "state", "iss"} {
		received.Del(name)
	}
	Equal(r, "the other parameters of an error", received, url.Values{})
}

func (r *replay) expectSignedOut() {
	r.Helper()
	request := r.request("prompt", "none")
	r.expectRefusal(request, r.visit(request), "login_required")
}

func (r *replay) callToken(fields url.Values) *Answer {
	r.Helper()
	var headers []string
	if r.secretInBody {
		maps.Copy(fields, Form("client_id", r.client, "client_secret", r.secret))
	} else {
		headers = []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(r.client+":"+url.QueryEscape(r.secret)))}
	}
	answer := r.World.Browser().Post(r.endpoint("token"), fields, headers...)
	Contains(r, "the token endpoint's type", answer.Header.Get("Content-Type"), "application/json")
	return answer
}

func (r *replay) redeem(code string, pairs ...string) *Answer {
	r.Helper()
	return r.callToken(Form(append(pairs, "grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL)...))
}

// replayed is the outcome of a flow that passed every check.
type replayed struct {
	code, access, refresh, idToken string
	claims, userInfo               map[string]any
}

func (r *replay) verifier() *oidc.IDTokenVerifier {
	return r.provider.VerifierContext(r.online(), &oidc.Config{ClientID: r.client, SupportedSigningAlgs: []string{oidc.RS256}, Now: r.Now})
}

// accept makes the checks that every module makes of tokens, and then uses them.
func (r *replay) accept(answer *Answer) (got replayed) {
	r.Helper()
	answer.Expect(200)
	Contains(r, "the caching of tokens", answer.Header.Get("Cache-Control"), "no-store")
	Equal(r, "token_type", answer.Field("token_type"), "Bearer")
	Equal(r, "expires_in is positive", answer.JSON()["expires_in"].(float64) > 0, true)
	got.access = answer.Field("access_token")
	got.refresh = answer.Field("refresh_token")
	got.idToken = answer.Field("id_token")
	verified, err := r.verifier().Verify(r.Context(), got.idToken)
	Must(r, err)
	Must(r, verified.Claims(&got.claims))
	Equal(r, "iat", verified.IssuedAt.Unix(), r.Now().Unix())
	Equal(r, "sub is 1 to 255 ASCII characters", regexp.MustCompile(`^[ -~]{1,255}$`).MatchString(verified.Subject), true)
	got.userInfo = r.userInfo(got, r.API(got.access, "GET "+r.endpoint("userinfo"), ""))
	return got
}

func (r *replay) userInfo(of replayed, answer *Answer) map[string]any {
	r.Helper()
	Contains(r, "the type of user info", answer.Expect(200).Header.Get("Content-Type"), "application/json")
	claims := answer.JSON()
	Equal(r, "the sub of user info", claims["sub"], of.claims["sub"])
	for name, value := range claims {
		if value == nil || value == "" {
			r.Errorf("user info has an empty %q, which it should leave out", name)
		}
	}
	return claims
}

// finish goes on from the last page of an authorization request.
func (r *replay) finish(request url.Values, last *Answer, toToken ...string) replayed {
	r.Helper()
	received := r.callback(request, last)
	Equal(r, "the error", received.Get("error")+received.Get("error_description"), "")
	got := r.accept(r.redeem(received.Get("code"), toToken...))
	nonce, has := got.claims["nonce"].(string)
	Equal(r, "whether there is a nonce", has, request.Has("nonce"))
	Equal(r, "the nonce", nonce, request.Get("nonce"))
	got.code = received.Get("code")
	return got
}

// signIn is a whole flow that must ask for the password.
func (r *replay) signIn(pairs ...string) replayed {
	r.Helper()
	request := r.request(pairs...)
	return r.finish(request, r.visit(request).Expect(200, "Password").SignIn("alice"))
}

// pass is a whole flow that must ask for nothing.
func (r *replay) pass(pairs ...string) replayed {
	r.Helper()
	request := r.request(pairs...)
	return r.finish(request, r.visit(request))
}

// keys returns the published keys, which must all be public and have distinct ids.
func (r *replay) keys() (set jose.JSONWebKeySet) {
	r.Helper()
	Must(r, json.Unmarshal([]byte(r.Fetch(r.metadata["jwks_uri"].(string)).Expect(200).Content), &set))
	Equal(r, "there are keys", len(set.Keys) > 0, true)
	for _, key := range set.Keys {
		if !key.Valid() || !key.IsPublic() || key.KeyID == "" || len(set.Key(key.KeyID)) != 1 {
			r.Errorf("the key %q is invalid, private or has no id of its own", key.KeyID)
		}
	}
	return set
}

// expectUnguessable estimates entropy as the suite does: from how often each letter occurs.
func (r *replay) expectUnguessable(what, secret string) {
	r.Helper()
	var bits float64
	for _, letter := range secret {
		bits -= math.Log2(float64(strings.Count(secret, string(letter))) / float64(len(secret)))
	}
	if bits < 96 || len(secret) < 16 || !regexp.MustCompile(`^[ -~]+$`).MatchString(secret) {
		r.Errorf("%s, %q, scores %.0f bits", what, secret, bits)
	}
}

// unsigned makes a JWT whose alg is none.
func (r *replay) unsigned(claims map[string]any) string {
	r.Helper()
	raw, err := jwt.NewWithClaims(jwt.SigningMethodNone, jwt.MapClaims(claims)).SignedString(jwt.UnsafeAllowNoneSignatureType)
	Must(r, err)
	return raw
}
