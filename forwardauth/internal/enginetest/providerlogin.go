package enginetest

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth"
)

// Through signs in at a provider, and returns the page at the end.
func (w *World) Through(provider string) *Answer {
	w.Helper()
	return w.Browser().Open("/login/" + provider)
}

// Me describes the browser's user as "name|email|groups|roles".
func (b *Browser) Me() string {
	b.Helper()
	var who forwardauth.Identity
	Must(b, json.Unmarshal([]byte(b.Fetch("/api/me").Expect(200).Content), &who))
	return strings.Join([]string{who.Name, who.Email, strings.Join(who.Groups, ";"), strings.Join(who.Roles, ";")}, "|")
}

// Recheck moves the clock to the next re-check, and runs it.
func (w *World) Recheck(provider string) {
	w.Helper()
	w.Advance(15 * time.Minute)
	parts := w.Parts
	Must(w, parts.Accounts.Recheck(w.Context(), provider))
	// The background job may have claimed it first.
	lease := w.Now().Add(15 * time.Minute).UnixMilli()
	Eventually(w, "the re-check", func() bool {
		return w.Rows(fmt.Sprint("identities WHERE (tokens <> '' OR doubt_at > 0) AND check_at > ", lease)) == 0
	})
}

func Allow(rules ...string) func(*forwardauth.Provider) {
	return func(p *forwardauth.Provider) { p.Allow = rules }
}
