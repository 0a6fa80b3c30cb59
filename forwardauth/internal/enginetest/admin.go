package enginetest

import (
	"context"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth"
)

// CLI makes a change as the command line does, and has the engine catch up at once.
func (w *World) CLI(change func(context.Context, *forwardauth.Admin) error) {
	w.Helper()
	admin, err := forwardauth.OpenAdmin(w.Context(), w.Config)
	Must(w, err)
	Must(w, change(w.Context(), admin), admin.Close(), w.Parts.Installation.Follower.Sync(w.Context()))
}

func (w *World) Change(user string, change forwardauth.UserChange) {
	w.Helper()
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.ChangeUser(ctx, user, change) })
}

// Administer makes calls to the API, each "STATUS METHOD PATH BODY", as alice.
func (w *World) Administer(calls ...string) (last *Answer) {
	w.Helper()
	admin := w.Token("alice")
	for _, call := range calls {
		parts := strings.SplitN(call+" ", " ", 4)
		status, _ := strconv.Atoi(parts[0])
		last = w.API(admin, parts[1]+" "+parts[2], parts[3]).Expect(status)
	}
	return last
}

func (w *World) ExpectStatus(user, address string, status int) {
	w.Helper()
	w.API(w.Token(user), "GET "+address, "").Expect(status)
}

func (a *Answer) Warnings() string { return strings.Join(a.Header.Values("Postern-Warning"), "\n") }

func JsonText(value any) string {
	text, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return string(text)
}

// CallAPI sends JSON, or nothing for nil.
func (b *Browser) CallAPI(route string, body any, headers ...string) *Answer {
	method, path, _ := strings.Cut(route, " ")
	text := ""
	if body != nil {
		text = JsonText(body)
	}
	return b.Send(method, path, text, append(headers, "Content-Type", "application/json")...)
}
