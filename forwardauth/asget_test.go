package forwardauth_test

import (
	"fmt"
	"net/url"
	"testing"
)

func TestPostedSecretsEnterNoURL(t *testing.T) {
	w := newWorld(t)
	b := w.signedIn("bob")
	authorize := func(from *browser, more ...string) *answer {
		return from.post("/auth", form(append([]string{
			"client_id", "grafana", "redirect_uri", callbackURL, "response_type", "code", "scope", "openid email", "state", "a b", "nonce", "n1",
		}, more...)...)).expect(303)
	}
	onward := func(from *answer, name string) string {
		address, err := url.Parse(from.location())
		must(t, err)
		return address.Query().Get(name)
	}
	secrets := []string{"username", "bob", "password", "hunter2", "client_secret", "hunter2", "anything", "hunter2", "id_token_hint", "hunter2"}
	posted := authorize(b, secrets...)
	lacks(t, "/auth", posted.location(), "hunter2", "bob")
	lacks(t, "/end-session", w.browser().post("/end-session", form(secrets...)).expect(303).location(), "hunter2", "bob")
	withObject := authorize(b, "request", "hunter2")
	lacks(t, "a request object", withObject.location(), "hunter2")
	equal(t, "its answer", onward(b.step(withObject.location()), "error"), "request_not_supported")

	back := b.step(posted.location())
	equal(t, "the state", onward(back, "state"), "a b")
	idToken := fmt.Sprint(w.browser().post("/token", url.Values{
		"grant_type": {"authorization_code"}, "code": {onward(back, "code")}, "redirect_uri": {callbackURL}, "client_id": {"grafana"}, "client_secret": {appSecret},
	}).expect(200).json()["id_token"])
	equal(t, "the nonce", claimsOf(t, idToken)["nonce"], any("n1"))

	// A posted ID token does its work as a hint, and stays out of the URL.
	hinted := authorize(b, "id_token_hint", idToken, "prompt", "none")
	equal(t, "the hint at /auth", fmt.Sprint(claimsOf(t, onward(hinted, "id_token_hint"))), "map[aud:grafana exp:1 iat:1 iss:"+loginURL+" sub:bob]")
	equal(t, "bob gets a code", onward(b.step(hinted.location()), "code") != "", true)
	equal(t, "alice", onward(w.signedIn("alice").step(hinted.location()), "error"), "login_required")

	leaving := b.post("/end-session", form("id_token_hint", idToken, "post_logout_redirect_uri", callbackURL, "state", "s")).expect(303)
	lacks(t, "the hint at /end-session", fmt.Sprint(claimsOf(t, onward(leaving, "id_token_hint"))), "bob+x", "nonce")
	equal(t, "the way back", b.step(leaving.location()).location(), callbackURL+"?state=s")
	b.open("/account").expect(200, "Sign in")
}
