package identity

import (
	"net/http"
	"strings"
)

// Tokens returns what a request offers as a token, in the order to try it.
// Places that hold nothing are "".
func Tokens(header http.Header) [3]string {
	return [...]string{header.Get("X-Postern-Token"), header.Get("X-Token"), Bearer(header.Get("Authorization"))}
}

// Bearer returns the token in an Authorization value, or "".
func Bearer(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(value)
}
