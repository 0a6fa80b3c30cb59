package gate

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// noStore is shared by all responses, so that setting it allocates nothing.
var noStore = []string{"no-store"}

// forbidCaching keeps a proxy from giving one visitor's response, and so their identity, to the next visitor.
func forbidCaching(header http.Header) {
	header["Cache-Control"] = noStore
}

// Deny writes the response to a request that may not pass, directly to the client.
//
// Only Deny serves an MCP server's metadata itself. A proxy would take that 200 as permission to pass, so a
// subrequest for the metadata gets a redirect to the login host.
func (g *Gate) Deny(w http.ResponseWriter, decision Decision) {
	if decision.denial != nil && decision.denial.mcpResource != "" {
		allowCrossOriginRead(w.Header())
		WriteResource(w, g.env.Settings.URL, decision.denial.mcpResource)
		return
	}
	g.writeDenial(w, decision, true)
}

// writeDenial writes the response to a request that may not pass. canRedirect says that the response reaches the
// client unchanged. Otherwise a redirect is written as a 401 with a Location header, which nginx converts.
func (g *Gate) writeDenial(w http.ResponseWriter, decision Decision, canRedirect bool) {
	d := decision.denial
	if d == nil {
		d = &denial{}
	}
	forbidCaching(w.Header())
	if d.mcp && !d.navigation {
		allowCrossOriginRead(w.Header())
	}
	switch {
	case d.location != "":
		writeRedirect(w, d, canRedirect)
	case decision.outcome == unauthenticated:
		writeChallenge(w, d)
	case decision.outcome == unavailable:
		w.Header().Set("Retry-After", "5")
		g.writeError(w, d, http.StatusServiceUnavailable, page.Unavailable)
	case d.oversized:
		g.writeError(w, d, http.StatusForbidden, "Forbidden: "+d.reason+".")
	case !d.isByRules():
		message := d.advice
		if message == "" {
			message = "Postern could not accept the proxy's description of this request. Its log says why."
		}
		g.writeError(w, d, http.StatusForbidden, message)
	case d.navigation:
		d.page.Write(w, g.env, g.env.Settings.LanguageFor(d.acceptLanguage))
	default:
		g.writeError(w, d, http.StatusForbidden, "Forbidden: "+d.reason+".")
	}
}

func writeRedirect(w http.ResponseWriter, d *denial, canRedirect bool) {
	w.Header().Set("Location", d.location)
	if d.cookie != nil {
		http.SetCookie(w, d.cookie)
	}
	switch {
	case !canRedirect:
		w.WriteHeader(http.StatusUnauthorized)
	case d.unsafeMethod:
		w.WriteHeader(http.StatusSeeOther)
	default:
		w.WriteHeader(http.StatusFound)
	}
}

// writeChallenge writes the 401 that tells a program how to authenticate.
func writeChallenge(w http.ResponseWriter, d *denial) {
	if d.basicChallenge {
		w.Header().Set("WWW-Authenticate", `Basic realm="postern"`)
		http.Error(w, "Unauthorized: "+d.reason+". Give an API token as the password, with any user name.", http.StatusUnauthorized)
		return
	}
	w.Header().Set("WWW-Authenticate", `Bearer realm="postern"`+d.bearerParams)
	http.Error(w, "Unauthorized: "+d.reason+".", http.StatusUnauthorized)
}

// writeError writes an error page for a browser, and plain text for any other client.
func (g *Gate) writeError(w http.ResponseWriter, d *denial, status int, message string) {
	if !d.navigation {
		http.Error(w, message+" (id "+d.page.ID+")", status)
		return
	}
	language := g.env.Settings.LanguageFor(d.acceptLanguage)
	page.WriteError(w, g.env, language, status, language.Text(message), d.page.ID)
}
