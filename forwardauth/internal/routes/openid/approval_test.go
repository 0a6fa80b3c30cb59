package openid_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestADeviceGetsNoMoreThanItsPageShowed(t *testing.T) {
	w := NewWorld(t, withTV, func(c *forwardauth.Config) {
		tv := &c.Apps[len(c.Apps)-1]
		tv.Offline = forwardauth.Duration(day)
		tv.ScopeRules = map[string][]string{"record": {"group:crew"}, "offline_access": {"group:crew"}}
	})
	d := newDevice(w, "scope", "openid record offline_access")
	asked := w.SignedIn("bob").Open(d.link).Expect(200)
	Lacks(t, "the page", asked.Text(), "record", "stay signed in")
	asked.Submit("Approve").Expect(200, "Approved")
	w.Administer(`200 POST /api/users/bob {"groups": ["staff", "crew"]}`)
	Equal(t, "the scope", d.poll(w).Expect(200).Field("scope"), "openid")
	Equal(t, "offline grants", w.Rows("sessions WHERE app <> ''"), 0)
}

func TestADeviceIsApprovedOnlyAsWhomItsPageNamed(t *testing.T) {
	w := NewWorld(t, withTV, func(c *forwardauth.Config) { c.Apps[len(c.Apps)-1].Allow = []string{"signed-in"} })
	d := newDevice(w)
	b := w.SignedIn("bob")
	asked := b.Open(d.link).Expect(200, "use tv as bob")
	b.Open("/login?again=1").SignIn("alice")
	again := asked.Submit("Approve")
	d.poll(w).Expect(400, "authorization_pending")
	again.Expect(200, "use tv as alice").Submit("Approve").Expect(200, "Approved")
	d.poll(w).Expect(200)
}

func TestOddUserCodesAreJustWrong(t *testing.T) {
	w := NewWorld(t, withTV)
	b := w.SignedIn("bob")
	for _, typed := range []string{"a\x00b", "\xff", "abc€", strings.Repeat("x", 9000)} {
		b.Open("/device?" + Form("user_code", typed).Encode()).Expect(400)
		device{code: typed + ".9999999999999.x"}.poll(w).Expect(400, "invalid_grant")
	}
}
