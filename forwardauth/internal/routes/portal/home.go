package portal

import (
	"net/http"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/rejections"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var accessPage = page.New(templates, "access")

func (p *Portal) home(v *web.Visit) error {
	// After a logout at a provider, the browser returns here with the next URL sealed in the state parameter.
	var next string
	returning := p.sealer.Open(afterLogoutPurpose, v.Field("state"), &next) == nil
	if returning && next != "" {
		return web.Redirect(next)
	}
	if v.Login != nil {
		return p.showLauncher(v)
	}
	if !p.providerOnly() {
		return v.To("/login")
	}
	// Going straight to the provider would undo the logout that led here.
	to, err := p.destination(v, gate.LoginParams{})
	if err != nil {
		return err
	}
	return p.askToSignIn(v, to, nil)
}

func (p *Portal) showAccessRequest(v *web.Visit) error { return p.accessRequest(v, false) }

func (p *Portal) submitAccessRequest(v *web.Visit) error { return p.accessRequest(v, true) }

func (p *Portal) accessRequest(v *web.Visit, send bool) error {
	target, err := weburl.Parse(v.Field("url"))
	guarded := err == nil && p.env.Snapshot().FindURL(target) != nil
	if !guarded {
		return refusal.Invalid("That is not an address that is guarded here.")
	}
	earlier, err := p.directory.RequestsOf(v.Context(), v.Login.User)
	if err != nil {
		return err
	}
	if send {
		err = p.directory.AskForAccess(v.Context(), v.Actor(), v.Login.User, v.Field("method"), target, v.Field("note"))
	}
	i := slices.IndexFunc(earlier, func(request *store.AccessRequest) bool { return request.Host == target.Host })
	declined := i >= 0 && earlier[i].Declined
	waiting := i >= 0 && !declined
	justSent := send && err == nil
	return v.ShowAfter(err, accessPage, page.View{Title: "Ask for access", Data: map[string]any{
		"Host":     target.Host,
		"URL":      target.String(),
		"Method":   v.Field("method"),
		"User":     v.Login.User.Name,
		"Note":     v.Field("note"),
		"Sent":     justSent || waiting,
		"Declined": declined,
	}})
}

// recordUnknownHost serves the image on the denial page for a host that has no site, and records who tried to
// open that host. Without a shared cookie domain the gate cannot identify the user, but the login host can.
func (p *Portal) recordUnknownHost(v *web.Visit) error {
	host, _, err := policy.ParseHostPattern(v.Field("host"))
	isHost := err == nil && host[0] != '*'
	crossSite := v.Header.Get("Sec-Fetch-Site") == "cross-site"
	if isHost && v.Login != nil && !crossSite && p.env.Snapshot().FindHost(host) == nil {
		p.env.Rejections.Record(rejections.UnknownHost, host, v.Login.User.Name)
	}
	v.W.WriteHeader(http.StatusNoContent)
	return nil
}
