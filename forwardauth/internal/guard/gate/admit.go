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

// Admit prepares an allowed request for an application in the same process. It removes any identity headers that the
// client sent and Postern's own credentials, and then adds the real identity headers.
func (d Decision) Admit(r *http.Request) {
	d.sanitizeHeaders(r.Header)
	for name := range r.Trailer {
		if d.isIdentityHeader(name) {
			r.Trailer = nil // net/http would fill in a deleted entry again after the body
		}
	}
	if strings.Contains(r.URL.RawQuery, TokenParameter) {
		rest, _, _ := cutParameter("?"+r.URL.RawQuery, TokenParameter)
		r.URL.RawQuery = strings.TrimPrefix(rest, "?")
		r.RequestURI, _, _ = cutParameter(r.RequestURI, TokenParameter)
	}
	// The request gets a copy, so that an application which edits its headers does not change the caller.
	headers := *d.identityHeaders()
	headers.Set(r.Header)
	d.setSiteHeaders(r.Header)
}

// sanitizeHeaders removes the client's headers that must not reach the application.
func (d Decision) sanitizeHeaders(header http.Header) {
	for name, values := range header {
		switch name {
		case "Cookie":
			cookie.Strip(header)
		case "X-Postern-Token":
			delete(header, name)
		case "Upgrade":
			if upgradesToHTTP2(values) {
				delete(header, name)
			}
		case "X-Token":
			setOrDelete(header, name, slices.DeleteFunc(values, d.isPosternToken))
		case "Authorization":
			setOrDelete(header, name, slices.DeleteFunc(values, d.isPosternAuthorization))
		case "Connection":
			setOrDelete(header, name, d.withoutIdentityHeaderNames(values))
		default:
			if d.isIdentityHeader(name) {
				delete(header, name)
			}
		}
	}
}

// withoutIdentityHeaderNames filters the lines of a Connection header, in place. A proxy drops each header that is
// named there, so a client could otherwise have its identity headers removed.
func (d Decision) withoutIdentityHeaderNames(lines []string) []string {
	for i, line := range lines {
		names := slices.DeleteFunc(strings.Split(line, ","), d.isIdentityHeader)
		lines[i] = strings.Join(names, ",")
	}
	return slices.DeleteFunc(lines, func(line string) bool { return line == "" })
}

func setOrDelete(header http.Header, name string, values []string) {
	if len(values) == 0 {
		delete(header, name)
		return
	}
	header[name] = values
}

func (d Decision) isPosternAuthorization(value string) bool {
	return d.isPosternToken(identity.Bearer(value)) || identity.BasicToken(value) != ""
}

// isPosternToken reports whether a token is meant for Postern and not for the application.
func (d Decision) isPosternToken(value string) bool {
	if strings.HasPrefix(value, token.PrefixAPI) {
		return true
	}
	switch token.KindOf(value) {
	case token.XToken, token.Site, token.MCP:
		return true
	case token.Access:
		// An access token belongs to the application, unless the request was authenticated by one.
		return d.Caller != nil && d.Caller.Kind.IssuedToApp()
	default:
		return false
	}
}

// isIdentityHeader reports whether an application could read a header as one of the identity headers. It accepts any
// case and any separator, because CGI reads Remote_User and Remote.User as Remote-User.
func (d Decision) isIdentityHeader(name string) bool {
	const prefix = "Remote"
	const suffixStart = len(prefix) + 1
	name = strings.TrimSpace(name)
	if d.siteHeaders.Names(name) {
		return true
	}
	if len(name) < suffixStart || !strings.EqualFold(name[:len(prefix)], prefix) {
		return false
	}
	hasSameSuffix := func(identityHeader string) bool {
		return strings.EqualFold(name[suffixStart:], identityHeader[suffixStart:])
	}
	return slices.ContainsFunc(identity.HeaderNames[:], hasSameSuffix) || hasSameSuffix(policy.AssertionHeader)
}
