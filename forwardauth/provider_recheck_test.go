package forwardauth_test

import (
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
)

// How soon something stops working.
const (
	atOnce     = "at once"
	afterGrace = "after the grace"
	never      = "never"
)

func graceOf(grace time.Duration) func(*forwardauth.Provider) {
	return func(p *forwardauth.Provider) { p.RecheckGrace = forwardauth.Duration(grace) }
}

func refusing(status int, code string) func(*fakeProvider) {
	return func(p *fakeProvider) { p.refuseWith, p.refuseRefresh = status, code }
}

// TestWhenARemovedPersonIsOut holds the table in docs/providers.md.
func TestWhenARemovedPersonIsOut(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil               func(*fakeProvider)
		sessions, apiTokens string
	}{
		"invalid_grant":            {refusing(400, "invalid_grant"), atOnce, atOnce},
		"Dex":                      {refusing(400, "invalid_request"), atOnce, afterGrace},
		"interaction_required":     {refusing(400, "interaction_required"), atOnce, afterGrace},
		"consent_required":         {refusing(400, "consent_required"), atOnce, afterGrace},
		"access_denied":            {refusing(403, "access_denied"), atOnce, afterGrace},
		"words of its own":         {refusing(400, "user_left"), atOnce, afterGrace},
		"500 from the refresh":     {refusing(500, "server_error"), afterGrace, afterGrace},
		"temporarily_unavailable":  {refusing(400, "temporarily_unavailable"), afterGrace, afterGrace},
		"401 from user info":       {func(p *fakeProvider) { p.refreshSendsNoID, p.userinfoStatus = true, 401 }, afterGrace, afterGrace},
		"an ID token for another":  {func(p *fakeProvider) { p.idToken["aud"] = "another" }, afterGrace, afterGrace},
		"down":                     {func(p *fakeProvider) { p.down = true }, never, never},
		"our secret":               {refusing(401, "invalid_client"), never, never},
		"our secret, as Auth0 has": {refusing(401, "access_denied"), never, never},
		"our rate":                 {refusing(429, "too_many_requests"), never, never},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			idp, key := newFakeProvider(t), newSecurityKey()
			w := newWorld(t, idp.as("work", graceOf(time.Hour)))
			b, apiToken := w.through("work").browser, w.token("sam@example.com")
			key.enrol(b).expect(200)
			byPasskey := key.signIn(w).expect(200).browser
			idp.set(func() { c.spoil(idp) })
			for check := range 6 {
				w.recheck("work")
				works := map[string]bool{afterGrace: check < 4, never: true}
				equal(t, "the session", b.fetch("/api/me").StatusCode == 200, works[c.sessions])
				equal(t, "the passkey's session", byPasskey.fetch("/api/me").StatusCode == 200, works[c.sessions])
				equal(t, "the passkey", key.signIn(w).StatusCode == 200, works[c.sessions])
				equal(t, "the API token", w.api(apiToken, "GET /api/me", "").StatusCode == 200, works[c.apiTokens])
			}
		})
	}
}

func TestGraceCountsOnlyWhileTheProviderIsUp(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work", graceOf(30*time.Minute)))
	w.through("work")
	apiToken := w.token("sam@example.com")
	after := func(checks int, change func(*fakeProvider)) *answer {
		idp.set(func() { change(idp) })
		for range checks {
			w.recheck("work")
		}
		return w.api(apiToken, "GET /api/me", "")
	}
	after(2, refusing(500, "server_error")).expect(200)
	after(1, refusing(0, "")).expect(200) // a yes starts it over
	after(1, refusing(500, "server_error")).expect(200)
	after(5, func(p *fakeProvider) { p.down = true }).expect(200)
	after(1, func(p *fakeProvider) { p.down = false }).expect(200)
	after(1, func(*fakeProvider) {}).expect(401)
	w.expectAudit("provider.withdrawn Sam@Example.com work: not vouched for in 30m")
}

func TestRateLimitThatHitsOnePersonOnly(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work", graceOf(15*time.Minute)))
	sam := w.through("work").browser
	idp.says(object{"sub": "kim-1", "email": "kim@example.com"})
	idp.set(func() { refusing(429, "too_many_requests")(idp) })
	for _, want := range []int{200, 401} {
		w.advance(time.Second)
		w.through("work").expect(200)
		w.recheck("work")
		sam.fetch("/api/me").expect(want)
	}
}

func TestOneDeviceSignsOutAtTheProvider(t *testing.T) {
	for _, leaves := range []string{"first", "second"} {
		t.Run(leaves, func(t *testing.T) {
			idp, devices := newFakeProvider(t), map[string]*browser{}
			w := newWorld(t, idp.as("work"))
			idp.says(object{"sid": "first"})
			devices["first"] = w.through("work").browser
			app, _ := devices["first"].addTOTP()
			idp.says(object{"sid": "second"})
			devices["second"] = w.through("work").submit("Continue", "code", app.code()).expect(200, "Your sites").browser
			apiToken := w.token("sam@example.com")
			w.recheck("work")
			idp.ends("sid", leaves)
			for range 2 {
				w.recheck("work")
				for name, b := range devices {
					equal(t, "the "+name+" device is out", b.fetch("/api/me").StatusCode == 401, name == leaves)
				}
			}
			w.advance(48 * time.Hour) // no session is left
			w.recheck("work")
			w.api(apiToken, "GET /api/me", "").expect(200)
			idp.ends("sub", "sam-1")
			w.recheck("work")
			w.api(apiToken, "GET /api/me", "").expect(401)
		})
	}
}

func TestNewLoginReplacesTheTokenAtDex(t *testing.T) {
	idp := newFakeProvider(t)
	idp.oneToken = true
	w := newWorld(t, idp.as("work"))
	laptop, phone := w.through("work").browser, w.through("work").browser
	for _, want := range []int{200, 401} {
		w.recheck("work")
		laptop.fetch("/api/me").expect(want)
		phone.fetch("/api/me").expect(want)
		idp.ends("sub", "sam-1")
	}
}

func TestHeldTokensAreBounded(t *testing.T) {
	idp := newFakeProvider(t)
	w := newWorld(t, idp.as("work"))
	oldest := w.through("work").browser
	for range 12 {
		w.through("work")
	}
	rotated := func() (count int) {
		before := map[string]bool{}
		idp.set(func() {
			for token := range idp.refresh {
				before[token] = true
			}
		})
		w.recheck("work")
		idp.set(func() {
			for token := range idp.refresh {
				if !before[token] {
					count++
				}
			}
		})
		return count
	}
	equal(t, "calls for 13 sessions", rotated(), 10)
	oldest.fetch("/api/me").expect(200)
	w.token("sam@example.com")
	w.advance(48 * time.Hour)
	rotated()
	equal(t, "calls for none", rotated(), 1)
}
