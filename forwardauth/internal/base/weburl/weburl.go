// Package weburl parses and formats http and https URLs. The config, incoming requests and redirect targets all go
// through the same strict parser, [Parse], so that they cannot disagree about what a URL means.
package weburl

import (
	"errors"
	"net/netip"
	"net/url"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// MaxLength bounds every URL that Postern reads.
const MaxLength = 16 << 10

// URL is an absolute http or https URL. Its path, query and fragment stay byte
// for byte as written, which net/url does not promise.
type URL struct {
	Scheme   string
	Host     string // as from policy.SplitHost
	Port     string // empty for the scheme's default
	Path     string
	Query    string // with its "?"
	Fragment string // with its "#"
}

// Parse accepts only URLs that all browsers read the same way. It rejects user info, control characters, and a
// backslash or percent-encoding in the host.
func Parse(text string) (URL, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	u := URL{Scheme: policy.Fold(scheme)}
	rest, u.Fragment = splitBefore(rest, '#')
	rest, u.Query = splitBefore(rest, '?')
	rest, u.Path = splitBefore(rest, '/')
	var validHost bool
	u.Host, u.Port, validHost = policy.SplitHost(rest)
	validScheme := u.Scheme == "http" || u.Scheme == "https"
	if !validHost || !validScheme || len(text) > MaxLength || HasControl(text) {
		return URL{}, errors.New("write a full URL, such as https://login.example.com")
	}
	if u.Port == DefaultPort(u.Scheme) {
		u.Port = ""
	}
	return u, nil
}

// splitBefore splits text at the first delimiter, which stays in the tail.
func splitBefore(text string, delimiter byte) (head, tail string) {
	i := strings.IndexByte(text, delimiter)
	if i < 0 {
		return text, ""
	}
	return text[:i], text[i:]
}

// HasControl reports whether text holds a space or an ASCII control character.
func HasControl(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] == 0x7f {
			return true
		}
	}
	return false
}

// DefaultPort returns the default port of a scheme.
func DefaultPort(scheme string) string {
	if scheme == "https" {
		return "443"
	}
	return "80"
}

// Origin returns the scheme, the host and the port.
func (u URL) Origin() string {
	if u.Port == "" {
		return u.Scheme + "://" + u.Host
	}
	return u.Scheme + "://" + u.Host + ":" + u.Port
}

// String formats the URL in ASCII, as a Location header requires.
func (u URL) String() string {
	return u.Origin() + PercentEncode(u.Path+u.Query+u.Fragment, "")
}

// Under reports whether u has base's origin and a path below base's path, however a server might normalise that path.
func (u URL) Under(base URL) bool {
	return u.Origin() == base.Origin() && policy.StaysUnder(u.Path, strings.TrimRight(base.Path, "/"))
}

// PercentEncode escapes control bytes, non-ASCII bytes and every byte that occurs in also.
func PercentEncode(text, also string) string {
	const hex = "0123456789ABCDEF"
	var encoded []byte
	for i := range len(text) {
		c := text[i]
		switch {
		case c < ' ' || c > '~' || strings.IndexByte(also, c) >= 0:
			if encoded == nil {
				encoded = []byte(text[:i])
			}
			encoded = append(encoded, '%', hex[c>>4], hex[c&15])
		case encoded != nil:
			encoded = append(encoded, c)
		}
	}
	if encoded == nil {
		return text
	}
	return string(encoded)
}

// IsLoopback reports whether a host name always means this machine.
func IsLoopback(host string) bool {
	if policy.InDomain(host, "localhost") {
		return true
	}
	address, err := netip.ParseAddr(strings.Trim(host, "[]"))
	if err != nil {
		return false
	}
	return address.IsLoopback()
}

// AddQuery adds the parameters that are not empty, and leaves the rest of the address as it is.
func AddQuery(address string, parameters map[string]string) string {
	query := url.Values{}
	for name, value := range parameters {
		if value != "" {
			query.Set(name, value)
		}
	}
	if len(query) == 0 {
		return address
	}
	before, _, _ := strings.Cut(address, "#")
	separator := "?"
	if strings.Contains(before, "?") {
		separator = "&"
	}
	return before + separator + query.Encode() + address[len(before):]
}
