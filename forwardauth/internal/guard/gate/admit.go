package gate

import (
	"net/http"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

// Admit readies an allowed request for an application in the same process. It
// removes the client's claims to an identity and Postern's own credentials,
// then adds the identity headers.
func (d Decision) Admit(r *http.Request) {
	for name, values := range r.Header {
		switch name {
		case "Cookie":
			cookie.Strip(r.Header)
		case "X-Postern-Token":
			delete(r.Header, name)
		case "Upgrade":
			if asksForTunnel(values) {
				delete(r.Header, name)
			}
		case "X-Token":
			keep(r.Header, name, slices.DeleteFunc(values, d.isOurs))
		case "Authorization":
			keep(r.Header, name, slices.DeleteFunc(values, func(value string) bool { return d.isOurs(identity.Bearer(value)) }))
		case "Connection":
			// A proxy would drop the headers named here, ours among them.
			for i, line := range values {
				values[i] = strings.Join(slices.DeleteFunc(strings.Split(line, ","), isIdentityHeader), ",")
			}
			keep(r.Header, name, slices.DeleteFunc(values, func(line string) bool { return line == "" }))
		default:
			if isIdentityHeader(name) {
				delete(r.Header, name)
			}
		}
	}
	for name := range r.Trailer {
		if isIdentityHeader(name) {
			r.Trailer = nil // or net/http would fill it in again after the body
		}
	}
	if strings.Contains(r.URL.RawQuery, TokenParameter) {
		rest, _, _ := cutParameter("?"+r.URL.RawQuery, TokenParameter)
		r.URL.RawQuery = strings.TrimPrefix(rest, "?")
		r.RequestURI, _, _ = cutParameter(r.RequestURI, TokenParameter)
	}
	own := *d.headers() // the application may change them, and Identity must not follow
	own.Set(r.Header)
}

func keep(header http.Header, name string, values []string) {
	if header[name] = values; len(values) == 0 {
		delete(header, name)
	}
}

// isOurs leaves alone an access token that played no part: it is the application's.
func (d Decision) isOurs(value string) bool {
	kind := token.KindOf(value)
	return strings.HasPrefix(value, token.PrefixAPI) || kind == token.XToken || kind == token.Site ||
		kind == token.Access && d.Caller != nil && d.Caller.Kind == identity.AccessToken
}

// isIdentityHeader takes any case and any separator: CGI reads Remote_User and
// Remote.User as Remote-User.
func isIdentityHeader(name string) bool {
	const separator = len("Remote")
	name = strings.TrimSpace(name)
	if len(name) <= separator || !strings.EqualFold(name[:separator], "Remote") {
		return false
	}
	return slices.ContainsFunc(identity.HeaderNames[:], func(ours string) bool {
		return strings.EqualFold(name[separator+1:], ours[separator+1:])
	})
}
