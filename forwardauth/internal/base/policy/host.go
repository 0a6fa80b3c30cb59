package policy

import (
	"errors"
	"net/netip"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
)

const maxHost = 253

// SplitHost parses "host" or "host:port" from a request. It returns the name in lower case, without a final dot, and
// in brackets if it is an IPv6 address.
func SplitHost(authority string) (name, port string, ok bool) {
	name = authority
	if colon := strings.LastIndexByte(authority, ':'); colon >= 0 && !strings.HasSuffix(authority, "]") {
		name = authority[:colon]
		port = authority[colon+1:]
		if !isPort(port) {
			return "", "", false
		}
	}
	if inner, bracketed := strings.CutPrefix(name, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		address, err := netip.ParseAddr(inner)
		if err != nil {
			return "", "", false
		}
		if !closed || !address.Is6() || address.Zone() != "" {
			return "", "", false
		}
		return "[" + address.String() + "]", port, true
	}
	name = strings.TrimSuffix(name, ".")
	previous := byte('.')
	for i := range len(name) {
		c := name[i]
		if !isWordChar(rune(c)) || c == '.' && previous == '.' {
			return "", "", false
		}
		previous = c
	}
	if previous == '.' || len(name) > maxHost {
		return "", "", false
	}
	return Fold(name), port, true
}

// isPort accepts the numbers from 1 to 65535, without leading zeros.
func isPort(text string) bool {
	_, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return false
	}
	return text[0] != '0'
}

// ParseHostPattern parses a host from a config. It may be in Unicode, start with "*." and have a port.
func ParseHostPattern(text string) (pattern, port string, err error) {
	rest, wildcard := strings.CutPrefix(strings.TrimSpace(text), "*.")
	name, port, ok := splitWrittenHost(rest)
	if !ok {
		return "", "", errors.New("write a host such as wiki.example.com or *.example.com, with no scheme or path")
	}
	if wildcard {
		name = "*." + name
	}
	return name, port, nil
}

// ParseDomain parses a domain from a config. It may be in Unicode, but has no wildcard or port.
func ParseDomain(text string) (string, error) {
	name, port, ok := splitWrittenHost(strings.TrimSpace(text))
	if !ok || port != "" || name[0] == '[' {
		return "", errors.New("write a domain such as example.com, with no wildcard, scheme or port")
	}
	return name, nil
}

func splitWrittenHost(text string) (name, port string, ok bool) {
	name, port, ok = SplitHost(text)
	if ok {
		return name, port, true
	}
	unicodeName, _, _ := strings.Cut(text, ":")
	ascii, err := idna.Lookup.ToASCII(unicodeName)
	if err != nil {
		return "", "", false
	}
	return SplitHost(ascii + text[len(unicodeName):])
}

// InDomain reports whether host is domain or lies beneath it.
func InDomain(host, domain string) bool {
	rest, ok := strings.CutSuffix(host, domain)
	return ok && (rest == "" || rest[len(rest)-1] == '.')
}

// HostMatches reports whether a pattern from ParseHostPattern covers host.
func HostMatches(pattern, host string) bool {
	if suffix, wildcard := strings.CutPrefix(pattern, "*"); wildcard {
		return strings.HasSuffix(host, suffix)
	}
	return pattern == host
}

// Sites finds a site by its host pattern.
type Sites struct {
	exact    map[string]*Site
	wildcard map[string]*Site // by ".example.com"
}

// Add adds a site, replacing any with the same pattern.
func (s *Sites) Add(site *Site) {
	if s.exact == nil {
		s.exact = map[string]*Site{}
		s.wildcard = map[string]*Site{}
	}
	if suffix, wildcard := strings.CutPrefix(site.Host, "*"); wildcard {
		s.wildcard[suffix] = site
	} else {
		s.exact[site.Host] = site
	}
}

// Find returns the site for a host name, or nil. An exact host wins, then the
// longest wildcard.
func (s *Sites) Find(host string) *Site {
	if site := s.exact[host]; site != nil {
		return site
	}
	for i := range len(host) {
		if host[i] != '.' {
			continue
		}
		if site := s.wildcard[host[i:]]; site != nil {
			return site
		}
	}
	return nil
}
