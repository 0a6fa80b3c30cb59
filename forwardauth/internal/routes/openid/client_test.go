package openid_test

import (
	"encoding/base64"
	"net/url"
	"slices"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func withBasic(w *World, path, credentials string, pairs ...string) *Answer {
	return w.Browser().Post(path, Form(append(pairs, "grant_type", "client_credentials", "token", "x")...),
		"Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(credentials)))
}

func TestBasicEncodedOrNot(t *testing.T) {
	for _, secret := range []string{"a+b/c=", "100%", "a%2Bb c:d"} {
		w := NewWorld(t, MoreApps, func(c *forwardauth.Config) { c.Apps[0].Secret = secret })
		for _, path := range []string{"/token", "/introspect", "/revoke"} {
			for _, sent := range []string{"grafana:" + secret, "grafana:" + url.QueryEscape(secret)} {
				withBasic(w, path, sent).Expect(200)
				withBasic(w, path, sent, "client_id", "grafana", "client_secret", secret).Expect(200)
				withBasic(w, path, sent, "client_id", "grafana", "client_secret", "another").Expect(400, "differ")
				withBasic(w, path, sent, "client_id", "other", "client_secret", secret).Expect(400, "differ")
				withBasic(w, path, sent+"x", "client_id", "grafana", "client_secret", secret).Expect(400, "differ")
				withBasic(w, path, sent+"x").Expect(401, "invalid_client")
			}
		}
		withBasic(w, "/token", "grafana:x", "client_id", "grafana", "client_secret", "x").Expect(401)
		// The body has one reading.
		w.Browser().Post("/introspect", Form("client_id", "grafana", "client_secret", url.QueryEscape(secret), "token", "x")).Expect(401)
	}
}

func TestEachReadingOfASecretIsAGuess(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.Apps[0].Secret = "a+b" })
	for range 15 {
		withBasic(w, "/token", "grafana:a+b").Expect(200) // its wrong reading costs nothing
		withBasic(w, "/token", "grafana:a+c").Expect(401)
	}
	withBasic(w, "/token", "grafana:a+b").Expect(429)
}

func TestMalformedTokenRequests(t *testing.T) {
	const assertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
	w := NewWorld(t, MoreApps, func(c *forwardauth.Config) { c.Apps[0].Secret = "secret" })
	post := func(pairs ...string) *Answer {
		return w.Browser().Post("/token", Form(append(pairs, "client_id", "grafana", "client_secret", "secret")...))
	}
	post("grant_type", "client_credentials").Expect(200)
	post().Expect(400, "grant_type missing")
	post("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer").Expect(400, "unsupported_grant_type")
	post("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange").Expect(400, "unsupported_grant_type")
	post("grant_type", "authorization_code", "redirect_uri", "x").Expect(400, "code missing")
	post("grant_type", "authorization_code", "code", "x").Expect(400, "redirect_uri missing")
	post("grant_type", "refresh_token").Expect(400, "refresh_token missing")
	post("grant_type", "client_credentials", "client_assertion", "x").Expect(400, "invalid client_assertion_type")
	post("grant_type", "client_credentials", "client_assertion", "x", "client_assertion_type", assertionType).Expect(400, "more than one")

	// Credentials in the URL are ignored.
	inURL := "/token?client_id=grafana&client_secret=secret"
	w.Browser().Post(inURL, Form("grant_type", "client_credentials")).Expect(400, "client_id or client_assertion")
}

func TestAClientMayRepeatAParameterOrChangeItsCase(t *testing.T) {
	w := NewWorld(t)
	request := func(pairs ...string) *Answer {
		form := url.Values{"grant_type": {"client_credentials"}}
		for pair := range slices.Chunk(pairs, 2) {
			form.Add(pair[0], pair[1])
		}
		return w.Browser().Post("/token", form)
	}
	request("Client_Id", "grafana", "CLIENT_SECRET", AppSecret).Expect(200)
	request("client_id", "grafana", "client_secret", "", "client_secret", AppSecret).Expect(200)
	request("client_id", "grafana", "client_secret", AppSecret, "client_secret", "wrong").Expect(401, "invalid_client")
	request("client_id", "grafana", "client_secret", "wrong", "Client_Secret", AppSecret).Expect(401, "invalid_client")
}
