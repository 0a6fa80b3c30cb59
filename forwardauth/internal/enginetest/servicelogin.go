package enginetest

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
)

const ReturnURL = "https://grafana.example.com/app/back?x=1"

// BeginAuth returns a login token and its URL.
func (w *World) BeginAuth() (loginToken, address string) {
	w.Helper()
	begun := w.API(AppSecret, "POST /begin-auth", `{"return": {"url": "`+ReturnURL+`", "via": "redirect"}}`).Expect(200)
	return begun.Field("loginToken"), begun.Field("loginUrl")
}

func (w *World) Verify(name, value string, more ...string) *Answer {
	w.Helper()
	return w.API(AppSecret, "POST /verify", fmt.Sprintf(`{%q: %q%s}`, name, value, strings.Join(more, "")))
}

func (w *World) ExpectRefusal(name, value, reason string) {
	w.Helper()
	Equal(w, "the refusal", w.Verify(name, value).Expect(400).JSON(), Object{"reasons": Object{name: reason}})
}

// ServiceLogin returns a service token for a browser that is signed in.
func (b *Browser) ServiceLogin() string {
	b.Helper()
	loginToken, address := b.BeginAuth()
	b.Open(address).Submit("Continue").ExpectAt(ReturnURL)
	return b.Verify("loginToken", loginToken).Expect(200).Field("serviceToken")
}

// Inbox is a server that keeps the bodies posted to it.
type Inbox struct {
	*httptest.Server
	sync.Mutex
	bodies []string
}

func NewInbox(t *testing.T, then http.HandlerFunc) *Inbox {
	box := &Inbox{}
	box.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		box.Lock()
		box.bodies = append(box.bodies, string(body))
		box.Unlock()
		then(w, r)
	}))
	t.Cleanup(box.Close)
	return box
}

func (box *Inbox) Await(t *testing.T, count int) (sorted []string) {
	t.Helper()
	Eventually(t, fmt.Sprint(count, " messages"), func() bool {
		box.Lock()
		defer box.Unlock()
		sorted = slices.Sorted(slices.Values(box.bodies))
		return len(sorted) >= count
	})
	Equal(t, "messages", len(sorted), count)
	return sorted
}
