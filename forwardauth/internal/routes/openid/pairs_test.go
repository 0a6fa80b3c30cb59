package openid_test

import (
	"context"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestADevicesApprovalFollowsItsRecords(t *testing.T) {
	const app = `201 PUT /api/apps/tv {"public": true, "allow": ["group:staff"], "grants": ["device_code", "refresh_token"], "offline": "24h"}`
	for name, meanwhile := range map[string]func(*World){
		"the app is made again": func(w *World) { w.Administer("204 DELETE /api/apps/tv", app) },
		"the membership ends": func(w *World) {
			w.Administer(`200 POST /api/users/bob {"until":{"group:staff":"1m"}}`)
			w.Advance(time.Minute)
		},
		"the user is renamed": func(w *World) {
			w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
				_, err := admin.RenameUser(ctx, "bob", "robert")
				return err
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t)
			w.Administer(app)
			bob := w.SignedIn("bob")
			polled := newDevice(w, "scope", "offline_access")
			waiting := newDevice(w, "scope", "offline_access")
			bob.Open(polled.link).Submit("Approve").Expect(200)
			bob.Open(waiting.link).Submit("Approve").Expect(200)
			refresh := polled.poll(w).Expect(200, "offline_access").Field("refresh_token")
			meanwhile(w)
			waiting.poll(w).Expect(400, "invalid_grant")
			w.Browser().Post("/token", Form("client_id", "tv", "grant_type", "refresh_token", "refresh_token", refresh)).Expect(400, "invalid_grant")
		})
	}
}

func TestOneAppCannotPushForAnother(t *testing.T) {
	w := NewWorld(t, MoreApps)
	pushed := push(w, "client_id", "other").Expect(201).Field("request_uri") // Basic says who it is
	w.SignedIn("bob").Open("/auth?"+Form("client_id", "other", "request_uri", pushed).Encode()).Expect(400, "another client")
}

func TestAPushedRequestIsJudgedByTheAppAsItIsNow(t *testing.T) {
	w := NewWorld(t)
	moved := pushedURL(w)
	narrowed := pushedURL(w, "scope", "openid foo")
	w = w.Reload(func(c *forwardauth.Config) { c.Apps[0].Scopes = nil })
	w.Exchange(w.SignedIn("bob").Open(narrowed).Query("code")).Expect(200, `"scope":"openid"`)
	w = w.Reload(func(c *forwardauth.Config) { c.Apps[0].RedirectURIs = []string{CallbackURL + "2"} })
	w.SignedIn("bob").Open(moved).Expect(400, "redirect_uris")
}

func TestAnMCPClientHasNoOtherGrant(t *testing.T) {
	w := NewWorld(t, WithMCP, withTV)
	client := w.RegisterMCP("agent", MCPCallback)
	bob := w.SignedIn("bob")
	d := newDevice(w)
	bob.Open(d.link).Submit("Approve").Expect(200)
	client.Call("/device/code").Expect(400, "unauthorized_client")
	client.Call("/token", d.form()...).Expect(400)
	Equal(t, "for itself", client.Call("/token", "grant_type", "client_credentials").StatusCode/100, 4)

	tokens := client.Exchange(client.Code(bob, "scope", "openid offline_access")).Expect(200)
	Lacks(t, "the tokens", tokens.Content, "offline_access", "id_token")
	ask := func(query string) int {
		return w.Ask("/authrequest"+query, "X-Forwarded-Host", "tools.example.com", "Authorization", "Bearer "+tokens.Field("access_token")).Code
	}
	Equal(t, "with the proxy's rule", ask("?require=user:bob"), 200)
	Equal(t, "with a scope that it asked for", ask("?require=scope:openid"), 403)
	bob.Post("/logout", nil)
	Equal(t, "after the logout", ask(""), 401)
}
