package gate_test

import (
	"testing"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestARuleFromAnyPartOfTheClientsURIOnlyNarrows(t *testing.T) {
	w := NewWorld(t)
	bob := w.Token("bob")
	for _, c := range []struct {
		added, uri string
		want       int
	}{
		{"rd=/x&require=anyone", "/x&require=anyone", 403}, // nginx's $request_uri
		{"require=anyone", "/?require=anyone#x", 403},      // its $args
		{"a=1&require=anyone", "/?a=1;require=anyone", 403},
		{"require=group:staff", "/x&require=jquery", 200},
	} {
		Equal(t, c.uri, w.Ask("/authrequest?require=group:ops&"+c.added, "X-Forwarded-Uri", c.uri, "X-Postern-Token", bob).Code, c.want)
	}
}
