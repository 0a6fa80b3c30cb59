package openid_test

// The OpenID Foundation's test plans for a provider, replayed from their
// descriptions with statically registered clients. This is not its suite.

import (
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestBasicPlan(t *testing.T) { basicPlan.run(t, NewWorld(t, replayApps), false) }

func TestFormPostPlan(t *testing.T) { basicPlan.run(t, NewWorld(t, replayApps), true) }

func TestConfigPlan(t *testing.T) {
	replayModules{"discovery-endpoint-verification": (*replay).verifyDiscovery}.run(t, NewWorld(t, replayApps), false)
}

var basicPlan = replayModules{
	"server": func(r *replay) {
		got := r.signIn()
		r.expectUnguessable("the code", got.code)
		Equal(r, "a name that nobody asked for", got.claims["name"], nil)
	},
	"server-client-secret-post": func(r *replay) {
		r.secretInBody = true
		Equal(r, "it is advertised", r.advertises("token_endpoint_auth_methods", "client_secret_post"), true)
		r.signIn()
	},
	"response-type-missing": func(r *replay) {
		request := r.request("response_type", "")
		r.expectRefusal(request, r.visit(request), "unsupported_response_type", "invalid_request")
	},
	"idtoken-signature": func(r *replay) {
		signed, err := jose.ParseSignedCompact(r.signIn().idToken, []jose.SignatureAlgorithm{jose.RS256})
		Must(r, err)
		_, err = signed.Verify(r.keys()) // by its kid alone
		Must(r, err)
	},
	"idtoken-unsigned": notOffered("id_token_signing_alg_values", "none"),

	"userinfo-get": func(r *replay) { Equal(r, "the claims", len(r.signIn().userInfo), 1) },
	"userinfo-post-header": func(r *replay) {
		got := r.signIn()
		r.userInfo(got, r.World.Browser().Send("POST", r.endpoint("userinfo"), "", "Authorization", "Bearer "+got.access))
	},
	"userinfo-post-body": func(r *replay) {
		got := r.signIn()
		r.userInfo(got, r.World.Browser().Post(r.endpoint("userinfo"), Form("access_token", got.access)))
	},

	"scope-profile": func(r *replay) {
		claims := r.signIn("scope", "openid profile").userInfo
		Equal(r, "the profile", []any{claims["name"], claims["preferred_username"], claims["email"]}, []any{"Alice Ö", "alice", nil})
	},
	"scope-email":   func(r *replay) { r.expectEmail(r.signIn("scope", "openid email")) },
	"scope-address": scopesNotOffered("address"),
	"scope-phone":   scopesNotOffered("phone"),
	"scope-all":     scopesNotOffered("address", "phone"),
	"alternate-happy-flow": func(r *replay) {
		request := r.request("scope", "email openid")
		parameters := strings.Split(request.Encode(), "&")
		slices.Reverse(parameters)
		r.expectEmail(r.finish(request, r.Open(r.endpoint("authorization")+"?"+strings.Join(parameters, "&")).SignIn("alice")))
	},

	"ensure-request-without-nonce-succeeds-for-code-flow": succeedsWith("nonce", ""),
	"ensure-request-with-unknown-parameter-succeeds":      succeedsWith("extra", "foobar"),
	"ensure-request-with-acr-values-succeeds":             succeedsWith("acr_values", "1 2"),
	"ensure-request-with-valid-pkce-succeeds": func(r *replay) {
		verifier := oauth2.GenerateVerifier()
		request := r.request("code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256")
		r.finish(request, r.visit(request).SignIn("alice"), "code_verifier", verifier)
	},
	"ensure-post-request-succeeds": func(r *replay) {
		request := r.request()
		posted := r.Post(r.endpoint("authorization"), request, "Origin", "https://grafana.other.test", "Sec-Fetch-Site", "cross-site")
		r.finish(request, posted.Follow().SignIn("alice"))
	},
	"ensure-registered-redirect-uri": func(r *replay) { r.expectNoWayBack(r.request("redirect_uri", CallbackURL+"/elsewhere")) },

	"display-page":     succeedsWith("display", "page"),
	"display-popup":    succeedsWith("display", "popup"),
	"login-hint":       succeedsWith("login_hint", "alice@example.com"),
	"ui-locales":       succeedsWith("ui_locales", "se"),
	"claims-locales":   succeedsWith("claims_locales", "se"),
	"claims-essential": succeedsWith("claims", `{"userinfo": {"name": {"essential": true}}}`),

	"prompt-none-not-logged-in": (*replay).expectSignedOut,
	"prompt-none-logged-in":     func(r *replay) { r.expectSameLogin(r.signIn(), "prompt", "none") },
	"max-age-10000":             func(r *replay) { r.expectSameLogin(r.signIn("max_age", "15000"), "max_age", "10000") },
	"id-token-hint": func(r *replay) {
		first := r.signIn()
		r.expectSameLogin(first, "prompt", "none", "id_token_hint", first.idToken)
	},
	"prompt-login": asksAgainWith("prompt", "login"),
	"max-age-1":    asksAgainWith("max_age", "1"),

	"codereuse":           refusesTheCodeAfter(0),
	"codereuse-30seconds": refusesTheCodeAfter(30 * time.Second),
	"refresh-token": func(r *replay) {
		Equal(r, "it is advertised", r.advertises("grant_types", "refresh_token"), true)
		asked := []string{"scope", "openid offline_access", "prompt", "consent"}
		r.refreshed(r.signIn(asked...), "scope", "openid offline_access")
		second := *r
		second.client = "second"
		second.secret = replaySecret
		others := second.refreshed(second.pass(asked...))
		r.callToken(Form("grant_type", "refresh_token", "refresh_token", others.refresh)).Expect(400, `"invalid_grant"`)
	},

	"unsigned-request-object-supported-correctly-or-rejected-as-unsupported": func(r *replay) {
		request := r.request()
		r.expectRefusal(request, r.visit(r.inRequestObject(request)), "request_not_supported")
	},
	"request-uri-unsigned-supported-correctly-or-rejected-as-unsupported": func(r *replay) {
		Equal(r, "it is advertised", r.metadata["request_uri_parameter_supported"], any(false)) // absent would mean true
		request := r.request("request_uri", "https://grafana.example.com/request.jwt")
		r.expectRefusal(request, r.visit(request), "request_uri_not_supported")
	},
	"ensure-request-object-with-redirect-uri": func(r *replay) {
		request := r.inRequestObject(r.request())
		request.Set("redirect_uri", CallbackURL+"_invalid")
		r.expectNoWayBack(request)
	},
}

// succeedsWith is for a parameter that a provider may ignore, but must not fail on.
func succeedsWith(name, value string) func(*replay) {
	return func(r *replay) { r.signIn(name, value) }
}

// notOffered is for a module that the suite skips if discovery does not list its feature.
func notOffered(list, value string) func(*replay) {
	return func(r *replay) { Equal(r, value+" is among the "+list, r.advertises(list, value), false) }
}

func scopesNotOffered(scopes ...string) func(*replay) {
	return func(r *replay) {
		for _, scope := range scopes {
			notOffered("scopes", scope)(r)
		}
		r.expectEmail(r.signIn("scope", "openid email "+strings.Join(scopes, " ")))
	}
}

func asksAgainWith(name, value string) func(*replay) {
	return func(r *replay) {
		first := r.signIn()
		r.Advance(2 * time.Second)
		second := r.signIn(name, value)
		Equal(r, "sub", second.claims["sub"], first.claims["sub"])
		Equal(r, "auth_time", second.claims["auth_time"], any(float64(r.Now().Unix())))
	}
}

func refusesTheCodeAfter(wait time.Duration) func(*replay) {
	return func(r *replay) {
		got := r.signIn()
		r.Advance(wait)
		Equal(r, "the error", r.redeem(got.code).Expect(400).Field("error"), "invalid_grant")
		r.API(got.access, "GET "+r.endpoint("userinfo"), "").Expect(401)
	}
}

func (r *replay) expectEmail(got replayed) {
	r.Helper()
	Equal(r, "user info", got.userInfo, map[string]any{"sub": got.claims["sub"], "email": "alice@example.com", "email_verified": true})
}

func (r *replay) expectSameLogin(first replayed, pairs ...string) {
	r.Helper()
	r.Advance(2 * time.Second)
	r.expectSameClaims(first, r.pass(pairs...), "sub", "auth_time")
}

func (r *replay) expectSameClaims(first, second replayed, names ...string) {
	r.Helper()
	for _, name := range names {
		if value := first.claims[name]; value == nil {
			r.Errorf("the ID token lacks %s", name)
		} else {
			Equal(r, name, second.claims[name], value)
		}
	}
}

func (r *replay) expectNoWayBack(request url.Values) {
	r.Helper()
	page := r.visit(request).Expect(400, "redirect_uris")
	Contains(r, "the address", page.URL, LoginURL)
	Lacks(r, "the page", page.Content, `action="`+CallbackURL, `href="`+CallbackURL)
}

func (r *replay) refreshed(first replayed, pairs ...string) replayed {
	r.Helper()
	r.Advance(time.Second)
	second := r.accept(r.callToken(Form(append(pairs, "grant_type", "refresh_token", "refresh_token", first.refresh)...)))
	r.expectSameClaims(first, second, "iss", "sub", "aud", "auth_time")
	Equal(r, "azp", second.claims["azp"], first.claims["azp"])
	Equal(r, "the access token is new", second.access != first.access, true)
	r.expectUnguessable("the access token", second.access)
	r.expectUnguessable("the refresh token", second.refresh)
	return second
}

// inRequestObject leaves outside only what OAuth itself requires: not state, nor response_mode.
func (r *replay) inRequestObject(request url.Values) url.Values {
	claims := map[string]any{}
	for name := range request {
		claims[name] = request.Get(name)
	}
	outer := Form("request", r.unsigned(claims))
	for _, name := range []string{"response_type", "client_id", "scope", "redirect_uri"} {
		outer[name] = request[name]
	}
	return outer
}

func (r *replay) verifyDiscovery() {
	Contains(r, "the type", r.Fetch("/.well-known/openid-configuration").Expect(200).Header.Get("Content-Type"), "application/json")
	for _, name := range []string{"authorization_endpoint", "token_endpoint", "userinfo_endpoint", "jwks_uri"} {
		Equal(r, name+" is there", r.metadata[name] != nil, true)
	}
	for name, value := range r.metadata {
		address, _ := value.(string)
		if (strings.HasSuffix(name, "_endpoint") || name == "jwks_uri") && !strings.HasPrefix(address, "https://") {
			r.Errorf("%s is %v, which is no https URL", name, value)
		}
		if list, isList := value.([]any); value == nil || isList && len(list) == 0 {
			r.Errorf("%s is empty, and should be left out", name)
		}
	}
	for list, value := range map[string]string{
		"response_types": "code", "response_modes": "form_post", "grant_types": "authorization_code", "subject_types": "public", "scopes": "openid",
		"claims": "sub", "id_token_signing_alg_values": "RS256", "code_challenge_methods": "S256", "token_endpoint_auth_methods": "client_secret_basic",
	} {
		Equal(r, value+" is among the "+list, r.advertises(list, value), true)
	}
	r.keys()
}
