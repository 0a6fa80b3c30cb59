package federation_test

import (
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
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

func refusing(status int, code string) func(*FakeProvider) {
	return func(p *FakeProvider) {
		p.RefuseWith = status
		p.RefuseRefresh = code
	}
}

// TestWhenARemovedPersonIsOut holds the table in docs/providers.md.
func TestWhenARemovedPersonIsOut(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil               func(*FakeProvider)
		sessions, apiTokens string
	}{
		"invalid_grant":           {refusing(400, "invalid_grant"), atOnce, atOnce},
		"Dex":                     {refusing(400, "invalid_request"), atOnce, afterGrace},
		"interaction_required":    {refusing(400, "interaction_required"), atOnce, afterGrace},
		"consent_required":        {refusing(400, "consent_required"), atOnce, afterGrace},
		"access_denied":           {refusing(403, "access_denied"), atOnce, afterGrace},
		"words of its own":        {refusing(400, "user_left"), atOnce, afterGrace},
		"500 from the refresh":    {refusing(500, "server_error"), afterGrace, afterGrace},
		"temporarily_unavailable": {refusing(400, "temporarily_unavailable"), afterGrace, afterGrace},
		"401 from user info": {func(p *FakeProvider) {
			p.RefreshSendsNoID = true
			p.UserinfoStatus = 401
		}, afterGrace, afterGrace},
		"an ID token for another":  {func(p *FakeProvider) { p.IDToken["aud"] = "another" }, afterGrace, afterGrace},
		"down":                     {func(p *FakeProvider) { p.Down = true }, never, never},
		"our secret":               {refusing(401, "invalid_client"), never, never},
		"our secret, as Auth0 has": {refusing(401, "access_denied"), never, never},
		"our rate":                 {refusing(429, "too_many_requests"), never, never},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			idp := NewFakeProvider(t)
			key := NewSecurityKey()
			w := NewWorld(t, idp.As("work", graceOf(time.Hour)))
			b := w.Through("work").Browser
			apiToken := w.Token("sam@example.com")
			key.Enrol(b).Expect(200)
			byPasskey := key.SignIn(w).Expect(200).Browser
			idp.Set(func() { c.spoil(idp) })
			for check := range 6 {
				w.Recheck("work")
				works := map[string]bool{afterGrace: check < 4, never: true}
				Equal(t, "the session", b.Fetch("/api/me").StatusCode == 200, works[c.sessions])
				Equal(t, "the passkey's session", byPasskey.Fetch("/api/me").StatusCode == 200, works[c.sessions])
				Equal(t, "the passkey", key.SignIn(w).StatusCode == 200, works[c.sessions])
				Equal(t, "the API token", w.API(apiToken, "GET /api/me", "").StatusCode == 200, works[c.apiTokens])
			}
		})
	}
}

func TestGraceCountsOnlyWhileTheProviderIsUp(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work", graceOf(30*time.Minute)))
	w.Through("work")
	apiToken := w.Token("sam@example.com")
	after := func(checks int, change func(*FakeProvider)) *Answer {
		idp.Set(func() { change(idp) })
		for range checks {
			w.Recheck("work")
		}
		return w.API(apiToken, "GET /api/me", "")
	}
	after(2, refusing(500, "server_error")).Expect(200)
	after(1, refusing(0, "")).Expect(200) // a yes starts it over
	after(1, refusing(500, "server_error")).Expect(200)
	after(5, func(p *FakeProvider) { p.Down = true }).Expect(200)
	after(1, func(p *FakeProvider) { p.Down = false }).Expect(200)
	after(1, func(*FakeProvider) {}).Expect(401)
	w.ExpectAudit("provider.withdrawn Sam@Example.com work: not vouched for in 30m")
}

func TestRateLimitThatHitsOnePersonOnly(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work", graceOf(15*time.Minute)))
	sam := w.Through("work").Browser
	idp.Says(Object{"sub": "kim-1", "email": "kim@example.com"})
	idp.Set(func() { refusing(429, "too_many_requests")(idp) })
	for _, want := range []int{200, 401} {
		w.Advance(time.Second)
		w.Through("work").Expect(200)
		w.Recheck("work")
		sam.Fetch("/api/me").Expect(want)
	}
}

func TestOneDeviceSignsOutAtTheProvider(t *testing.T) {
	for _, leaves := range []string{"first", "second"} {
		t.Run(leaves, func(t *testing.T) {
			idp := NewFakeProvider(t)
			devices := map[string]*Browser{}
			w := NewWorld(t, idp.As("work"))
			idp.Says(Object{"sid": "first"})
			devices["first"] = w.Through("work").Browser
			app, _ := devices["first"].AddTOTP()
			idp.Says(Object{"sid": "second"})
			devices["second"] = w.Through("work").Submit("Continue", "code", app.Code()).Expect(200, "Your sites").Browser
			apiToken := w.Token("sam@example.com")
			w.Recheck("work")
			idp.Ends("sid", leaves)
			for range 2 {
				w.Recheck("work")
				for name, b := range devices {
					Equal(t, "the "+name+" device is out", b.Fetch("/api/me").StatusCode == 401, name == leaves)
				}
			}
			w.Advance(48 * time.Hour) // no session is left
			w.Recheck("work")
			w.API(apiToken, "GET /api/me", "").Expect(200)
			idp.Ends("sub", "sam-1")
			w.Recheck("work")
			w.API(apiToken, "GET /api/me", "").Expect(401)
		})
	}
}

func TestNewLoginReplacesTheTokenAtDex(t *testing.T) {
	idp := NewFakeProvider(t)
	idp.OneToken = true
	w := NewWorld(t, idp.As("work"))
	laptop := w.Through("work").Browser
	phone := w.Through("work").Browser
	for _, want := range []int{200, 401} {
		w.Recheck("work")
		laptop.Fetch("/api/me").Expect(want)
		phone.Fetch("/api/me").Expect(want)
		idp.Ends("sub", "sam-1")
	}
}

func TestHeldTokensAreBounded(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	oldest := w.Through("work").Browser
	for range 12 {
		w.Through("work")
	}
	rotated := func() (count int) {
		before := map[string]bool{}
		idp.Set(func() {
			for token := range idp.Refresh {
				before[token] = true
			}
		})
		w.Recheck("work")
		idp.Set(func() {
			for token := range idp.Refresh {
				if !before[token] {
					count++
				}
			}
		})
		return count
	}
	Equal(t, "calls for 13 sessions", rotated(), 10)
	oldest.Fetch("/api/me").Expect(200)
	w.Token("sam@example.com")
	w.Advance(48 * time.Hour)
	rotated()
	Equal(t, "calls for none", rotated(), 1)
}
