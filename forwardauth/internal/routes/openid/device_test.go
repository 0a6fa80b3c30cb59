package openid_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

const noSuchDevice = "No device is waiting"

// withTV adds a public app, and gives grafana the grant too.
func withTV(c *forwardauth.Config) {
	c.Apps[0].Grants = append(c.Apps[0].Grants, "device_code")
	c.Apps = append(c.Apps, forwardauth.App{Name: "tv", Allow: []string{"group:staff"}, Grants: []string{"device_code", "refresh_token"}})
}

type device struct{ code, userCode, link string }

func newDevice(w *World, pairs ...string) device {
	w.Helper()
	got := w.From("203.0.113.9").Post("/device/code", Form(append(pairs, "client_id", "tv")...)).Expect(200)
	return device{code: got.Field("device_code"), userCode: got.Field("user_code"), link: got.Field("verification_uri_complete")}
}

func (d device) form() []string {
	return []string{"grant_type", "urn:ietf:params:oauth:grant-type:device_code", "device_code", d.code}
}

func (d device) poll(w *World) *Answer {
	return w.Browser().Post("/token", Form(append(d.form(), "client_id", "tv")...))
}

func TestDeviceGrant(t *testing.T) {
	w := NewWorld(t, withTV)
	other := w.Replica()
	begun := w.AsClient("/device/code", "scope", "openid profile foo bar").Expect(200, `"interval":5`, `"expires_in":600`)
	d := device{code: begun.Field("device_code"), userCode: begun.Field("user_code")}
	w.AsClient("/token", d.form()...).Expect(400, "authorization_pending")
	other.AsClient("/token", d.form()...).Expect(400, "slow_down")

	typed := " " + strings.ToLower(strings.ReplaceAll(d.userCode, "-", " "))
	asked := other.Browser().Open(begun.Field("verification_uri")).SignIn("bob").Submit("Continue", "user_code", typed)
	asked.Expect(200, "use grafana as bob", d.userCode, "192.0.2.1", "openid profile foo")
	w.Advance(5 * time.Second)
	w.AsClient("/token", d.form()...).Expect(400, "authorization_pending")
	asked.Submit("Approve").Expect(200, "Approved")
	asked.Submit("Deny").Expect(400, noSuchDevice)

	got := w.AsClient("/token", d.form()...).Expect(200, `"scope":"openid profile foo"`)
	Equal(t, "who", w.Verified(got.Field("id_token"))["preferred_username"], any("bob"))
	other.AsClient("/token", d.form()...).Expect(400, "invalid_grant")
	access := w.Refresh(got.Field("refresh_token")).Expect(200).Field("access_token")
	w.API(access, "GET https://api.example.com/", "").Expect(200)
	w.ExpectAudit("bob device.approve grafana asked from 192.0.2.1", "bob login.app grafana openid profile foo")
	Lacks(t, "the log", w.LogText()+other.LogText(), d.userCode)

	asked.Browser.At(w).Post("/logout", nil)
	Equal(t, "after the logout", w.IsActive(access), false)
}

func TestOnlyAClickApprovesADevice(t *testing.T) {
	w := NewWorld(t, withTV)
	d := newDevice(w)
	answer := "approve"
	asked := w.Browser().Open(d.link).SignIn("bob").Expect(200, "use tv as bob", "203.0.113.9")
	asked.Browser.Open(d.link+"&answer="+answer).Expect(200, "use tv as bob")
	asked.Browser.Post(d.link+"&answer="+answer, nil).Expect(200, "use tv as bob")
	asked.Browser.Post(d.link, Form("answer", answer), "Sec-Fetch-Site", "same-site").Expect(403)
	w.Browser().Post(d.link, Form("answer", answer)).Expect(303)
	d.poll(w).Expect(400, "authorization_pending")

	asked.Submit("Deny").Expect(200, "Denied")
	asked.Submit("Approve").Expect(400, noSuchDevice)
	d.poll(w).Expect(400, "access_denied")
	w.ExpectAudit("bob device.deny tv")
}

func TestDeviceRefusals(t *testing.T) {
	w := NewWorld(t, MoreApps, withTV)
	w.Browser().Post("/device/code", Form("client_id", "native")).Expect(400, "unauthorized_client")
	w.Browser().Post("/device/code", Form("client_id", "grafana")).Expect(401, "invalid_client")
	bob := w.SignedIn("bob")
	d := newDevice(w)
	late := newDevice(w)
	bob.Open(d.link).Submit("Approve").Expect(200)
	w.AsClient("/token", d.form()...).Expect(400, "invalid_grant")
	w.Browser().Post("/token", Form(append(d.form(), "client_id", "native")...)).Expect(400, "unauthorized_client")
	unknown := device{code: "nothing"}.poll(w).Expect(400, "invalid_grant").Content
	for _, code := range []string{d.userCode, d.code + "A", late.userCode, late.code + "A", "\x00.\xff"} {
		Equal(t, code, device{code: code}.poll(w).Expect(400).Content, unknown)
	}
	bob.Open("/device?user_code=%00%C3%A9%C3%A9%FF<b>").Expect(400, noSuchDevice)

	asked := bob.Open(late.link)
	w.Advance(10 * time.Minute)
	asked.Submit("Approve").Expect(400, noSuchDevice)
	d.poll(w).Expect(400, "expired_token")
	late.poll(w).Expect(400, "expired_token")
}

func TestDeviceMeetsTheAppsRules(t *testing.T) {
	w := NewWorld(t, withTV, func(c *forwardauth.Config) { c.Apps[1].SecondFactor = true })
	d := newDevice(w, "scope", "openid")
	guest := w.SignedIn("guest")
	bob := w.SignedIn("bob")
	guest.Open(d.link).Expect(403, "tv")
	guest.Post(d.link, Form("answer", "approve")).Expect(403)
	guest.Post(d.link, Form("answer", "deny")).Expect(403)
	Contains(t, "without a second factor", bob.Post(d.link, Form("answer", "approve")).Location(), "/second-factor", d.userCode)
	authenticator, _ := bob.AddTOTP()
	d.poll(w).Expect(400, "authorization_pending")

	asked := w.Browser().Open(d.link).SignIn("bob")
	asked.Submit("Continue", "code", authenticator.Code()).Submit("Approve").Expect(200, "Approved")
	Contains(t, "amr", fmt.Sprint(ClaimsOf(t, d.poll(w).Expect(200).Field("id_token"))["amr"]), "mfa")
}

func TestDeviceGetsWhatACodeWould(t *testing.T) {
	const api, files = "https://api.example.com", "https://files.example.com"
	w := NewWorld(t, withTV, func(c *forwardauth.Config) {
		tv := &c.Apps[1]
		tv.Offline = forwardauth.Duration(48 * time.Hour)
		tv.Audiences = []string{api, files}
		tv.Claims = map[string]string{"username": "user"}
		tv.ScopeRules = map[string][]string{"read": {"group:staff"}, "write": {"role:admin"}}
	})
	w.Browser().Post("/device/code", Form("client_id", "tv", "resource", OtherURL)).Expect(400, "invalid_target")
	d := newDevice(w, "scope", "openid read write offline_access", "resource", api)
	bob := w.SignedIn("bob")
	bob.Open(d.link).Expect(200, "openid read offline_access", "stay signed in").Submit("Approve").Expect(200)
	w.Browser().Post("/token", Form(append(d.form(), "client_id", "tv", "resource", files)...)).Expect(400, "invalid_target")
	got := d.poll(w).Expect(200, `"scope":"openid read offline_access"`)
	Equal(t, "the audience", ClaimsOf(t, got.Field("access_token"))["aud"], any(api))
	Equal(t, "the app's own claim", ClaimsOf(t, got.Field("id_token"))["username"], any("bob"))

	refresh := func() *Answer {
		return w.Browser().Post("/token", Form("client_id", "tv", "grant_type", "refresh_token", "refresh_token", got.Field("refresh_token")))
	}
	bob.Post("/logout", nil)
	w.Advance(24 * time.Hour)
	got = refresh().Expect(200)
	w.SignedIn("bob").Open("/account").Expect(200, "tv").Submit("Sign out everywhere")
	refresh().Expect(400, "invalid_grant")
}

func TestWhatEndsAnApproval(t *testing.T) {
	for name, meanwhile := range map[string]func(*Browser) *World{
		"a logout":       func(b *Browser) *World { b.Post("/logout", nil); return b.World },
		"a lost group":   func(b *Browser) *World { b.Change("bob", forwardauth.UserChange{Groups: []string{}}); return b.World },
		"another app tv": func(b *Browser) *World { return b.Reload().Reload(withTV) },
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t, withTV)
			d := newDevice(w)
			bob := w.SignedIn("bob")
			bob.Open(d.link).Submit("Approve").Expect(200)
			d.poll(meanwhile(bob)).Expect(400, "invalid_grant")
		})
	}
}

func TestDeviceCodeServesOnceAcrossReplicas(t *testing.T) {
	w := NewWorld(t, withTV)
	replicas := []*World{w, w.Replica()}
	people := []*Browser{w.SignedIn("bob"), w.SignedIn("alice")}
	d := newDevice(w)
	successes := func(try func(i int) *Answer) int32 {
		var group sync.WaitGroup
		var count atomic.Int32
		for i := range 8 {
			group.Go(func() {
				if try(i).StatusCode == 200 {
					count.Add(1)
				}
			})
		}
		group.Wait()
		return count.Load()
	}
	Equal(t, "approvals", successes(func(i int) *Answer { return people[i/4].At(replicas[i%2]).Post(d.link, Form("answer", "approve")) }), 1)
	Equal(t, "exchanges", successes(func(i int) *Answer { return d.poll(replicas[i%2]) }), 1)
}

func TestUserCodesAreThrottled(t *testing.T) {
	w := NewWorld(t, withTV)
	d := newDevice(w)
	bob := w.SignedIn("bob")
	for i := range 10 {
		bob.Address = fmt.Sprint("198.51.100.", i)
		bob.Open(d.link).Expect(200)
		bob.Open("/device?user_code=AAAA-AAAA").Expect(400, noSuchDevice)
	}
	bob.At(w.Replica()).Open(d.link).Expect(429, "Too many attempts")
	bob.Post(d.link, Form("answer", "approve")).Expect(429)
	w.SignedIn("alice").Open(d.link).Expect(200)
	w.Advance(time.Minute)
	bob.Open(d.link).Expect(200)
}

func TestStrangersBeginFewDevices(t *testing.T) {
	w := NewWorld(t, withTV)
	before := w.Rows("tickets")
	for range 60 {
		newDevice(w)
	}
	w.From("203.0.113.9").Post("/device/code", Form("client_id", "tv")).Expect(429, "slow_down")
	Equal(t, "rows", w.Rows("tickets"), before+60)
	w.Browser().Post("/device/code", Form("client_id", "tv")).Expect(200)
	Must(t, w.Parts.Installation.Store.Sweep(t.Context(), w.Now().Add(10*time.Minute), time.Hour))
	Equal(t, "rows once they have expired", w.Rows("tickets", "throttles"), before)
}
