// Package cookie defines the names and the attributes of Postern's cookies.
//
// [NewSpecs] returns a [Spec] for each cookie, with which it is set, read and cleared. [Strip] removes all of them from
// a request before it reaches an application.
package cookie

import (
	"iter"
	"net/http"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

const (
	namePrefix   = "postern_"
	hostPrefix   = "__Host-"
	securePrefix = "__Secure-"
)

// Spec holds the name and the attributes of one cookie.
type Spec struct {
	Name   string
	Domain string
	path   string
	secure bool
}

// Specs lists all of Postern's cookies. Over https their names have a __Host- or __Secure- prefix, so that a browser
// restricts who can set them: no other host can set a __Host- cookie.
type Specs struct {
	// These are set for guarded sites.
	Site   Spec // authenticates the browser at one host
	Nonce  Spec // binds a hand-off code to the browser that began the login
	Shared Spec // authenticates the browser at every host of a cookie domain; [Specs.ForSite] sets its Domain

	// These are set only on the login host.
	Login   Spec // identifies the session
	Browser Spec // shows that the browser accepts cookies, and binds a ceremony to this browser
	Device  Spec // exempts a known browser from the throttling that others' failed sign-ins cause
	Pending Spec // identifies a login that is waiting for its second factor
	Flow    Spec // holds the state of a login at a provider; its name takes a suffix
}

// NewSpecs returns the cookies for the given settings.
func NewSpecs(settings *config.Settings) *Specs {
	spec := func(name, prefix, path string) Spec {
		if !settings.Secure {
			prefix = ""
		}
		return Spec{Name: prefix + namePrefix + name, path: path, secure: settings.Secure}
	}
	onLoginHost := func(name string) Spec {
		if settings.BasePath != "" { // the __Host- prefix requires the path to be /
			return spec(name, securePrefix, settings.BasePath)
		}
		return spec(name, hostPrefix, "/")
	}
	return &Specs{
		Site:    spec("site", hostPrefix, "/"),
		Nonce:   spec("nonce", hostPrefix, "/"),
		Shared:  spec("domain", securePrefix, "/"),
		Login:   onLoginHost("login"),
		Browser: onLoginHost("browser"),
		Device:  onLoginHost("device"),
		Pending: onLoginHost("pending"),
		Flow:    onLoginHost("flow_"),
	}
}

// ForSite returns the spec of the cookie for a cookie domain, or of the host-only site cookie if domain is empty.
func (s *Specs) ForSite(domain string) Spec {
	if domain == "" {
		return s.Site
	}
	shared := s.Shared
	shared.Domain = domain
	return shared
}

// With returns the cookie with the given value. With a lifetime of zero it lasts until the browser is closed, and a
// negative lifetime removes it.
func (s Spec) With(value string, lifetime time.Duration) *http.Cookie {
	return &http.Cookie{
		Name:     s.Name,
		Value:    value,
		Domain:   s.Domain,
		Path:     s.path,
		MaxAge:   int(lifetime / time.Second),
		Secure:   s.secure,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
	}
}

// Set sets the cookie.
func (s Spec) Set(w http.ResponseWriter, value string, lifetime time.Duration) {
	http.SetCookie(w, s.With(value, lifetime))
}

// Clear removes the cookie.
func (s Spec) Clear(w http.ResponseWriter) {
	s.Set(w, "", -time.Second)
}

// Get returns the cookie's first value, or "".
func (s Spec) Get(header http.Header) string {
	for name, value := range All(header) {
		if name == s.Name {
			return value
		}
	}
	return ""
}

// All yields each cookie of a request. Unlike net/http it allocates nothing, and a malformed cookie of an
// application does not hide the others.
func All(header http.Header) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, line := range header["Cookie"] {
			for line != "" {
				var pair string
				pair, line, _ = strings.Cut(line, ";")
				name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
				if !yield(name, value) {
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
			if pair != "" && !isPosternCookie(pair) {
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

func isPosternCookie(pair string) bool {
	pair = strings.TrimPrefix(pair, hostPrefix)
	pair = strings.TrimPrefix(pair, securePrefix)
	return strings.HasPrefix(pair, namePrefix)
}
