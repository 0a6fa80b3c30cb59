package gate

import (
	"net/http"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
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
			keep(r.Header, name, slices.DeleteFunc(values, func(value string) bool {
				return d.isOurs(identity.Bearer(value)) || identity.BasicToken(value) != ""
			}))
		case "Connection":
			// A proxy would drop the headers named here, ours among them.
			for i, line := range values {
				values[i] = strings.Join(slices.DeleteFunc(strings.Split(line, ","), d.isIdentityHeader), ",")
			}
			keep(r.Header, name, slices.DeleteFunc(values, func(line string) bool { return line == "" }))
		default:
			if d.isIdentityHeader(name) {
				delete(r.Header, name)
			}
		}
	}
	for name := range r.Trailer {
		if d.isIdentityHeader(name) {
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
	d.setExtra(r.Header)
}

func keep(header http.Header, name string, values []string) {
	header[name] = values
	if len(values) == 0 {
		delete(header, name)
	}
}

// isOurs leaves alone an access token that played no part: it is the application's.
func (d Decision) isOurs(value string) bool {
	kind := token.KindOf(value)
	return strings.HasPrefix(value, token.PrefixAPI) || kind == token.XToken || kind == token.Site || kind == token.MCP ||
		kind == token.Access && d.Caller != nil && d.Caller.Kind.IssuedToApp()
}

// isIdentityHeader takes any case and any separator: CGI reads Remote_User and
// Remote.User as Remote-User.
func (d Decision) isIdentityHeader(name string) bool {
	const separator = len("Remote")
	name = strings.TrimSpace(name)
	if d.extra.Names(name) {
		return true
	}
	if len(name) <= separator || !strings.EqualFold(name[:separator], "Remote") {
		return false
	}
	spells := func(ours string) bool { return strings.EqualFold(name[separator+1:], ours[separator+1:]) }
	return slices.ContainsFunc(identity.HeaderNames[:], spells) || spells(policy.AssertionHeader)
}
