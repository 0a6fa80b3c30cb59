package forwardauth_test

import (
	"net"
	"net/http"
	"net/textproto"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAccessRequests(t *testing.T) {
	w := NewWorld(t)
	w.API(w.Token("alice"), "PUT /api/sites/blog.test", `{"allow": ["signed-in"], "paths": [{"prefix": "/drafts", "allow": []}]}`).Expect(201)
	guest := w.SignedIn("guest")
	admin := w.SignedIn("alice")
	ask := func(address string) *Answer {
		form := guest.Open(address).Expect(403).Click("Ask for access")
		for range 2 {
			form.Submit("Send", "note", "please").Expect(200)
		}
		Equal(t, "open requests", w.Rows("access_requests"), 1)
		return admin.Open("/admin/requests").Expect(200, "guest", "please")
	}
	ask(WikiURL+"/admin").Expect(200, "Not possible here").Submit("Decline").Expect(200, "Nobody is waiting")
	ask(WikiURL).Expect(200, "Gives them the group staff").Submit("Grant").Expect(200, "Granted")
	guest.Fetch(WikiURL).Expect(200)
	ask("https://blog.test/drafts/1").Expect(200, "Adds user:guest to blog.test/drafts").Submit("Grant")
	guest.Fetch("https://blog.test/drafts/1").Expect(200)
	w.ExpectAudit("alice access.decline guest", "alice access.grant guest blog.test")
	guest.Post("/access", Form("url", "https://evil.test")).Expect(400)
}

// mailServer accepts mail as RFC 5321 lays out, and returns each message with its envelope.
func mailServer(t *testing.T) (address string, messages <-chan string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	received := make(chan string, 10)
	go func() {
		for connection, err := listener.Accept(); err == nil; connection, err = listener.Accept() {
			text := textproto.NewConn(connection)
			envelope := ""
			_ = text.PrintfLine("220 ready")
			for line, err := text.ReadLine(); err == nil && line != "QUIT"; line, err = text.ReadLine() {
				envelope += line + "\n"
				if line == "DATA" {
					_ = text.PrintfLine("354 go on")
					body, _ := text.ReadDotBytes()
					received <- envelope + string(body)
				}
				_ = text.PrintfLine("250 ok")
			}
			_ = text.Close()
		}
	}()
	return listener.Addr().String(), received
}

func TestAdminsAreNotified(t *testing.T) {
	idp := NewFakeProvider(t)
	hook := NewInbox(t, func(http.ResponseWriter, *http.Request) {})
	address, mail := mailServer(t)
	idp.Says(Object{"groups": []string{}, "email": "zoë@example.com"})
	w := NewWorld(t, idp.As("work"), func(c *forwardauth.Config) {
		c.Notify = forwardauth.Notify{Webhook: hook.URL, SMTP: &forwardauth.SMTP{Address: address, TLS: "off", From: "postern@example.com"}}
	})
	w.Through("work").Browser.Open(WikiURL).Click("Ask for access").Submit("Send")
	posted := hook.Await(t, 2)
	Contains(t, "the webhook", posted[0]+posted[1], `"event":"access.request","user":"zoë@example.com"`, `"event":"user.create"`, LoginURL+"/admin/requests")
	Eventually(t, "two mails", func() bool { return len(mail) == 2 })
	Contains(t, "the mail", <-mail+<-mail, "EHLO login.example.com", "RCPT TO:<alice@example.com>", "Subject: =?UTF-8?q?New_user", "zo=C3=AB@example.com asks for access to wiki.example.com")
}
