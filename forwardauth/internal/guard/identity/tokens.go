package identity

import (
	"encoding/base64"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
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

// BasicToken returns the API token that an Authorization value gives as a Basic
// password, or "". Any other password is the application's. It is not among
// [Tokens]: a browser repeats Basic by itself, as it does a cookie, so another
// site could have it call the API.
func BasicToken(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Basic") {
		return ""
	}
	pair, err := base64.StdEncoding.DecodeString(strings.TrimSpace(value))
	if _, password, _ := strings.Cut(string(pair), ":"); err == nil && strings.HasPrefix(password, token.PrefixAPI) {
		return password
	}
	return ""
}
