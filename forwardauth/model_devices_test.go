package forwardauth_test

import (
	"time"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps of the device grant. An approved device code is one of codeKinds, so the steps on codes take it too.

const modelDeviceLifetime = 10 * time.Minute

// beginDevice returns nothing for an app that was made on a page, and so has only the usual grants.
func (s *scenario) beginDevice(app string) (deviceCode, link string) {
	begun := s.asApp(s.engine(), app, "/device/code", "scope", "openid profile email groups offline_access "+ownScope)
	s.agree("beginning a device", begun, begun.StatusCode == 200, s.Apps[app].ActsAlone)
	return begun.Field("device_code"), begun.Field("verification_uri_complete")
}

func (s *scenario) pollDevice(at *World, app, deviceCode string) *Answer {
	return s.asApp(at, app, "/token", "grant_type", "urn:ietf:params:oauth:grant-type:device_code", "device_code", deviceCode)
}

// answerDevice reports whether the answer counted.
func (s *scenario) answerDevice(session int, app, link, answer string) bool {
	got := s.browserOf(s.engine(), session).Post(link, Form("answer", answer))
	return s.agree("answering a device", got, got.StatusCode == 200, s.appAdmits(app, s.signedInAs(session, true, s.now())))
}

// approveDevice returns nil if the session is turned away.
func (s *scenario) approveDevice(session int, app string) *credential {
	deviceCode, link := s.beginDevice(app)
	if deviceCode == "" {
		return nil
	}
	if !s.answerDevice(session, app, link, "approve") {
		s.pollDevice(s.engine(), app, deviceCode).Expect(400, "authorization_pending")
		return nil
	}
	return s.keepCode(credential{kind: deviceCodeKind, app: app, value: deviceCode}, session, modelDeviceLifetime)
}

// denyDevice keeps a code that has no grant, and so must never give anything.
func (s *scenario) denyDevice() {
	app := s.someApp()
	session := s.sessionFor(app)
	deviceCode, link := s.beginDevice(app)
	if deviceCode == "" {
		return
	}
	s.say("session %d denies %v", session, s.keep(credential{kind: deviceCodeKind, app: app, value: deviceCode}))
	denied := s.answerDevice(session, app, link, "deny")
	got := s.pollDevice(s.engine(), app, deviceCode)
	s.agree("telling the device", got, got.Field("error") == "access_denied", denied)
}

func (s *scenario) signDeviceIn() {
	app := s.someApp()
	if c := s.approveDevice(s.sessionFor(app), app); c != nil {
		s.perhaps("time passes", s.wait)
		s.redeem(c)
	}
}

func (s *scenario) redeemDeviceCode(at *World, c *credential) {
	code := s.Grants[c.grant]
	who := s.callerOf(c, s.now())
	if got := s.pollDevice(at, c.app, c.value); s.agree(c.String(), got, got.StatusCode == 200, who != nil) {
		s.keepTokensFor(code, who, got)
		delete(s.Grants, c.grant)
	}
}
