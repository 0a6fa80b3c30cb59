// Package cookie names Postern's cookies and gives each its attributes.
package cookie

import (
	"iter"
	"net/http"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

const (
	stem         = "postern_"
	hostPrefix   = "__Host-"
	securePrefix = "__Secure-"
)

// Spec is one cookie, without its value.
type Spec struct {
	Name   string
	Domain string
	path   string
	secure bool
}

// Specs is all of Postern's cookies. Over https their names carry prefixes, so
// that a browser lets no other host plant them.
type Specs struct {
	// On a guarded site.
	Site, Nonce Spec
	// Shared needs its Domain set.
	Shared Spec

	// On the login host only.
	Login   Spec
	Browser Spec // shows that cookies work, and ties a ceremony to this browser
	Device  Spec // spares a known browser from strangers' failed guesses
	Pending Spec // a login that awaits its second factor
	Flow    Spec // a login at a provider; its name takes a suffix
}

// NewSpecs names the cookies of an installation.
func NewSpecs(settings *config.Settings) *Specs {
	spec := func(name, prefix, path string) Spec {
		if !settings.Secure {
			prefix = ""
		}
		return Spec{Name: prefix + stem + name, path: path, secure: settings.Secure}
	}
	onLoginHost := func(name string) Spec {
		if settings.BasePath != "" { // __Host- would force them onto the whole host
			return spec(name, securePrefix, settings.BasePath)
		}
		return spec(name, hostPrefix, "/")
	}
	return &Specs{
		Site: spec("site", hostPrefix, "/"), Nonce: spec("nonce", hostPrefix, "/"), Shared: spec("domain", securePrefix, "/"),
		Login: onLoginHost("login"), Browser: onLoginHost("browser"), Device: onLoginHost("device"),
		Pending: onLoginHost("pending"), Flow: onLoginHost("flow_"),
	}
}

// ForSite returns the site cookie's spec: host-only, or for a cookie domain.
func (s *Specs) ForSite(domain string) Spec {
	if domain == "" {
		return s.Site
	}
	shared := s.Shared
	shared.Domain = domain
	return shared
}

// With returns the cookie to set. A lifetime of zero lasts while the browser is
// open, and a negative one removes the cookie.
func (s Spec) With(value string, lifetime time.Duration) *http.Cookie {
	return &http.Cookie{
		Name: s.Name, Value: value, Domain: s.Domain, Path: s.path, MaxAge: int(lifetime / time.Second),
		Secure: s.secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
}

// Set sets the cookie.
func (s Spec) Set(w http.ResponseWriter, value string, lifetime time.Duration) {
	http.SetCookie(w, s.With(value, lifetime))
}

// Clear removes the cookie.
func (s Spec) Clear(w http.ResponseWriter) { s.Set(w, "", -time.Second) }

// Get returns the cookie's first value, or "".
func (s Spec) Get(header http.Header) string {
	for name, value := range All(header) {
		if name == s.Name {
			return value
		}
	}
	return ""
}

// All yields each cookie of a request. Unlike net/http it allocates nothing, and
// an application's malformed cookie hides none of the others.
func All(header http.Header) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, line := range header["Cookie"] {
			for line != "" {
				var pair string
				pair, line, _ = strings.Cut(line, ";")
				if name, value, _ := strings.Cut(strings.TrimSpace(pair), "="); !yield(name, value) {
					return
				}
			}
		}
	}
}

// Strip removes Postern's cookies from a request and leaves the others as they were.
func Strip(header http.Header) {
	var kept []string
	for _, line := range header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.TrimSpace(pair)
			if pair != "" && !strings.HasPrefix(strings.TrimPrefix(strings.TrimPrefix(pair, hostPrefix), securePrefix), stem) {
				kept = append(kept, pair)
			}
		}
	}
	if len(kept) == 0 {
		delete(header, "Cookie")
	} else {
		header["Cookie"] = []string{strings.Join(kept, "; ")}
	}
}
