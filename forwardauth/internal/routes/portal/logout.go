package portal

import (
	"cmp"

	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

const afterLogoutPurpose = "after logout"

var (
	logoutPage    = page.New(templates, "logout")
	signedOutPage = page.New(templates, "signed-out")
)

// logoutFields say where to go afterwards, and survive the confirmation page.
var logoutFields = []string{"url", "app", "client_id", "post_logout_redirect_uri", "state", "end_session"}

// showLogout ends nothing: any page can make a browser fetch a URL.
func (p *Portal) showLogout(v *web.Visit) error { return p.askToSignOut(v, false) }

func (p *Portal) askToSignOut(v *web.Visit, automatically bool) error {
	fields := map[string]string{}
	for _, name := range logoutFields {
		if value := v.Form.Get(name); value != "" {
			fields[name] = value
		}
	}
	if site := p.siteAfterLogout(v); site != "" {
		fields["return"] = site
	}
	return v.Show(
		logoutPage,
		page.View{Title: "Sign out", Data: map[string]any{"User": v.Actor().Name, "Fields": fields, "Automatic": automatically}},
	)
}

func (p *Portal) submitLogout(v *web.Visit) error {
	if v.CheckOrigin() != nil {
		known := p.env.Snapshot().KnowsOrigin(v.Header.Get("Origin"))
		// A post from another domain comes without the login cookie. For a known
		// site the page repeats it from here, where the cookie is sent.
		if !known || v.Login == nil {
			return p.askToSignOut(v, known)
		}
	}
	return p.logOut(v, p.afterLogout(v))
}

// afterLogout returns the vetted address that the form asks for, or "".
func (p *Portal) afterLogout(v *web.Visit) string {
	if app := p.env.Snapshot().App(v.Field("app")); app != nil && app.URL != "" {
		return app.Home.String()
	}
	if request, err := p.openID.ReadEndSession(v.Form); err == nil && request.Return != "" {
		return request.Return
	}
	if site := p.siteAfterLogout(v); site != "" {
		return site
	}
	if to, err := p.destination(v, gate.Trip{URL: v.Field("url")}); err == nil && to.URL != "" {
		return p.env.Settings.URL + "/login?" + to.Query().Encode() + "&again=1" // to switch accounts
	}
	if v.Checked("end_session") {
		return p.signedOutURL()
	}
	return ""
}

// signedOutURL says "signed out" only to a browser that is.
func (p *Portal) signedOutURL() string { return p.env.Settings.URL + openid.EndSessionPath }

// siteAfterLogout returns the configured site that the address names, or "". A
// posted "url" is another thing: it asks to go there as someone else.
func (p *Portal) siteAfterLogout(v *web.Visit) string {
	address := cmp.Or(v.PostForm.Get("return"), gate.ParseTrip(v.URL.Query()).URL)
	if to, err := p.destination(v, gate.Trip{URL: address}); err == nil && to.isSite {
		return to.target.String()
	}
	return ""
}

func (p *Portal) logOut(v *web.Visit, after string) error {
	if v.Login != nil {
		if err := p.sessions.Logout(v.Context(), v.Address, v.Login.ID); err != nil {
			return err
		}
	}
	p.clearCookies(v)
	if v.Login != nil && v.Login.Provider != "" {
		state, err := p.sealer.Seal(afterLogoutPurpose, after)
		if err != nil {
			return err
		}
		after = cmp.Or(p.federation.LogoutURL(v.Context(), v.Login, state), after)
	}
	return web.Detour(cmp.Or(after, p.env.Settings.URL+"/"))
}

func (p *Portal) clearCookies(v *web.Visit) {
	p.cookies.Login.Clear(v.W)
	p.cookies.Pending.Clear(v.W)
	if domain := p.env.Settings.CookieDomain(p.env.Settings.Host); domain != "" {
		p.cookies.ForSite(domain).Clear(v.W)
	}
}

func (p *Portal) submitEndSession(v *web.Visit) error {
	address, err := p.asGet(v, endSessionParameters)
	return cmp.Or[error](err, web.Detour(address))
}

// endSession is RP-initiated logout. An ID token of this very session shows
// that its app asks; anything else needs the person's word.
func (p *Portal) endSession(v *web.Visit) error {
	request, err := p.openID.ReadEndSession(v.Form)
	switch {
	case err != nil:
		return err
	case v.Login != nil && v.Login.ID != request.SessionID:
		if request.App != nil {
			v.Form.Set("client_id", request.App.Name)
		}
		v.Form.Set("end_session", "1")
		return p.askToSignOut(v, false)
	case v.Login == nil && request.SessionID != "":
		if err := p.sessions.Logout(v.Context(), v.Address, request.SessionID); err != nil {
			return err
		}
	}
	if v.Login != nil || request.Return != "" {
		return p.logOut(v, cmp.Or(request.Return, p.signedOutURL()))
	}
	p.clearCookies(v)
	return v.Show(signedOutPage, page.View{Title: "You are signed out"})
}
