package gate

import (
	"cmp"
	"errors"
	"net/http"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

type outcome uint8

// The zero outcome forbids.
const (
	forbidden outcome = iota
	unauthenticated
	handedOff
	unavailable
	allowed
	outcomes
)

var outcomeNames = [outcomes]string{"forbidden", "unauthenticated", "handed_off", "unavailable", "allowed"}

const maxLogged = 256

// Decision is the gate's answer to a request.
type Decision struct {
	// Caller is who was allowed; nil for nobody.
	Caller  *identity.Caller
	outcome outcome
	denial  *denial

	extra     *policy.Extra // the site's own headers; nil for none
	assertion string
}

// denial is all that it takes to say no.
type denial struct {
	reason     string
	navigation bool
	changes    bool // the method is not one to repeat at the login host
	basic      bool // ask for Basic
	mcp        bool
	oversized  bool // the rules allow it, but the answer would not fit
	location   string
	challenge  string // more parameters for Bearer
	resource   string // the MCP server whose metadata was asked for
	advice     string // shown in place of a pointer to the log
	languages  string // Accept-Language
	cookie     *http.Cookie
	page       page.Denied
}

// Allowed reports whether the request may pass.
func (d Decision) Allowed() bool { return d.outcome == allowed }

// Reason says why a request may not pass.
func (d Decision) Reason() string {
	if d.denial == nil {
		return ""
	}
	return d.denial.reason
}

func (d Decision) headers() *identity.Headers {
	if d.Caller == nil {
		return new(identity.Headers)
	}
	return &d.Caller.Headers
}

func (d Decision) setExtra(to http.Header) {
	if d.extra != nil {
		identity.SetExtra(to, d.extra, d.Caller, d.assertion)
	}
}

// allow answers a request that the rules admit.
func (g *Gate) allow(v *visit) Decision {
	decision := Decision{outcome: allowed, Caller: v.caller, extra: v.site.Extra}
	if decision.extra == nil || v.caller == nil {
		return decision
	}
	var err error
	if decision.assertion, err = g.callers.Fit(v.caller, decision.extra, v.host, v.now); errors.Is(err, identity.ErrOversized) {
		decision = g.refuse(v, forbidden, err)
		decision.denial.oversized = true
	} else if err != nil {
		decision = g.refuse(v, unavailable, err)
	}
	return decision
}

func (v *visit) denial(reason string) *denial {
	d := &denial{
		reason: reason, navigation: isNavigation(v.Header), mcp: v.isMCP(), languages: v.Header.Get("Accept-Language"),
		changes: v.Method != "" && v.Method != http.MethodGet && v.Method != http.MethodHead,
	}
	// Some WebDAV clients accept HTML, but no browser navigates with their methods.
	d.basic = v.wantsBasic()
	if d.basic && d.changes && v.Method != http.MethodPost {
		d.navigation = false
	}
	return d
}

// logFields leaves out the query, which may hold a secret.
func (v *visit) logFields() []zap.Field {
	fields := []zap.Field{
		zap.String("method", plaintext.Clean(v.Method, maxLogged)), zap.String("host", plaintext.Clean(v.Host, maxLogged)),
		zap.String("path", plaintext.Clean(v.path, maxLogged)), zap.String("client", clientaddr.Text(v.Client)),
		zap.NamedError("credential", v.ignored),
	}
	if v.caller != nil {
		fields = append(fields, zap.String("user", v.caller.Name))
	}
	return fields
}

// refuse answers a request that could not be judged.
func (g *Gate) refuse(v *visit, result outcome, cause error) Decision {
	d := v.denial(cause.Error())
	d.page.ID = page.NewID()
	log := g.env.Log.Warn
	if result == unavailable {
		log = g.env.Log.Error
	}
	log("request refused", append(v.logFields(), zap.String("id", d.page.ID), zap.Error(cause))...)
	return Decision{outcome: result, denial: d}
}

// forbid answers a request that the rules deny.
func (g *Gate) forbid(v *visit, verdict policy.Verdict) Decision {
	d := v.denial(verdict.Reason)
	d.page = page.Denied{
		ID: page.NewID(), Place: v.host, URL: v.returnURL(), Unlisted: v.site == nil,
		MayAsk: verdict.Reason == policy.ReasonNoMatch,
	}
	if d.changes {
		d.page.Method = v.Method
	}
	if v.caller != nil {
		d.page.User = v.caller.Headers.Plain(identity.UserHeader)
	}
	if d.page.Unlisted && d.page.User != "" {
		g.env.Knocks.Note(rejections.Unlisted, v.host, d.page.User)
	}
	g.env.Log.Info("request denied", append(v.logFields(),
		zap.String("id", d.page.ID), zap.String("reason", verdict.Reason), zap.String("rule", verdict.Rule))...)
	return Decision{denial: d}
}

// noStore is shared by all answers, so that setting it allocates nothing.
var noStore = []string{"no-store"}

// forbidCaching keeps a proxy from giving one visitor's answer, and so their identity, to the next visitor.
func forbidCaching(header http.Header) {
	header["Cache-Control"] = noStore
}

// Deny answers the client itself, whose request may not pass. It alone can serve an
// MCP server's metadata: a proxy would take that 200 for a yes, so it gets a redirect.
func (g *Gate) Deny(w http.ResponseWriter, decision Decision) {
	if d := decision.denial; d != nil && d.resource != "" {
		openToScripts(w.Header())
		WriteResource(w, g.env.Settings.URL, d.resource)
		return
	}
	g.writeDenial(w, decision, true)
}

// writeDenial is final with redirect. Without, a redirect is a 401 with a Location, for nginx to convert.
func (g *Gate) writeDenial(w http.ResponseWriter, decision Decision, redirect bool) {
	d := cmp.Or(decision.denial, &denial{})
	forbidCaching(w.Header())
	if d.mcp && !d.navigation {
		openToScripts(w.Header())
	}
	switch {
	case d.location != "":
		status := http.StatusUnauthorized
		if redirect && d.changes {
			status = http.StatusSeeOther
		} else if redirect {
			status = http.StatusFound
		}
		w.Header().Set("Location", d.location)
		if d.cookie != nil {
			http.SetCookie(w, d.cookie)
		}
		w.WriteHeader(status)
	case decision.outcome == unauthenticated && d.basic:
		w.Header().Set("WWW-Authenticate", `Basic realm="postern"`)
		http.Error(w, "Unauthorized: "+d.reason+". Give an API token as the password, with any user name.", http.StatusUnauthorized)
	case decision.outcome == unauthenticated:
		w.Header().Set("WWW-Authenticate", `Bearer realm="postern"`+d.challenge)
		http.Error(w, "Unauthorized: "+d.reason+".", http.StatusUnauthorized)
	case decision.outcome == unavailable:
		w.Header().Set("Retry-After", "5")
		g.explain(w, d, http.StatusServiceUnavailable, page.Unavailable)
	case d.oversized:
		g.explain(w, d, http.StatusForbidden, "Forbidden: "+d.reason+".")
	case d.page.Place == "":
		g.explain(
			w,
			d,
			http.StatusForbidden,
			cmp.Or(d.advice, "Postern could not accept the proxy's description of this request. Its log says why."),
		)
	case d.navigation:
		d.page.Write(w, g.env, g.env.Settings.LanguageFor(d.languages))
	default:
		g.explain(w, d, http.StatusForbidden, "Forbidden: "+d.reason+".")
	}
}

func (g *Gate) explain(w http.ResponseWriter, d *denial, status int, message string) {
	if d.navigation {
		l := g.env.Settings.LanguageFor(d.languages)
		page.WriteError(w, g.env, l, status, l.Text(message), d.page.ID)
	} else {
		http.Error(w, message+" (id "+d.page.ID+")", status)
	}
}
