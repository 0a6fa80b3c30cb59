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

// logoutFields say where to go after a logout. The confirmation page passes them on.
var logoutFields = []string{"url", "app", "client_id", "post_logout_redirect_uri", "state", "end_session"}

// showLogout only asks for confirmation, because any page can make a browser send a GET request.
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
	data := map[string]any{"User": v.Actor().Name, "Fields": fields, "Automatic": automatically}
	return v.Show(logoutPage, page.View{Title: "Sign out", Data: data})
}

func (p *Portal) submitLogout(v *web.Visit) error {
	if v.CheckOrigin() != nil {
		known := p.env.Snapshot().KnowsOrigin(v.Header.Get("Origin"))
		// A POST from another domain comes without the login cookie. If it is from a known site,
		// the page submits it again automatically from the login host, so that the cookie is sent.
		if !known || v.Login == nil {
			return p.askToSignOut(v, known)
		}
	}
	return p.logOut(v, p.afterLogout(v))
}

// afterLogout returns the validated URL that the request asks to go to after the logout, or "" if there is none.
func (p *Portal) afterLogout(v *web.Visit) string {
	if app := p.env.Snapshot().App(v.Field("app")); app != nil && app.URL != "" {
		return app.Home.String()
	}
	if request, err := p.oauth.ReadEndSession(v.Form); err == nil && request.Return != "" {
		return request.Return
	}
	if site := p.siteAfterLogout(v); site != "" {
		return site
	}
	if to, err := p.destination(v, gate.LoginParams{URL: v.Field("url")}); err == nil && to.URL != "" {
		return p.env.Settings.URL + "/login?" + to.Query().Encode() + "&again=1" // to switch accounts
	}
	if v.Checked("end_session") {
		return p.signedOutURL()
	}
	return ""
}

// signedOutURL is a page that says "signed out" only if the browser really has no session.
func (p *Portal) signedOutURL() string { return p.env.Settings.URL + openid.EndSessionPath }

// siteAfterLogout returns the URL of the configured site to return to, or "". It ignores a posted
// "url" field, which has another meaning: the user wants to open that URL with a different account.
func (p *Portal) siteAfterLogout(v *web.Visit) string {
	address := cmp.Or(v.PostForm.Get("return"), gate.ParseLoginParams(v.URL.Query()).URL)
	if to, err := p.destination(v, gate.LoginParams{URL: address}); err == nil && to.isSite {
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
	return web.Redirect(cmp.Or(after, p.env.Settings.URL+"/"))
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
	if err != nil {
		return err
	}
	return web.Redirect(address)
}

// endSession implements OpenID Connect RP-Initiated Logout. An ID token hint from the current session
// proves that the request comes from an app of that session. Any other request needs the user's confirmation.
func (p *Portal) endSession(v *web.Visit) error {
	request, err := p.oauth.ReadEndSession(v.Form)
	if err != nil {
		return err
	}
	switch {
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
