package portal

import (
	"cmp"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var formPostPage = page.New(templates, "form-post")

func (p *Portal) authorize(v *web.Visit) error {
	to, err := p.currentDestination(v)
	if err != nil {
		return err
	}
	if to.auth == nil { // the path contained percent escapes
		return refusal.NotFound("There is nothing at this address.")
	}
	return p.decideAuth(v, to, false)
}

// submitAuth handles a POST to the authorization endpoint: either the login form, or an app's request from any origin.
// It ignores a password that another origin posts, because that origin could otherwise sign this browser in as anyone.
func (p *Portal) submitAuth(v *web.Visit) error {
	address, err := p.asGet(v, authParameters)
	if err != nil {
		return err
	}
	if !v.PostForm.Has("password") || v.CheckOrigin() != nil {
		return web.Redirect(address)
	}
	to, err := p.destination(v, gate.LoginParams{URL: cmp.Or(v.PostForm.Get("url"), address)})
	if err != nil {
		return err
	}
	if to.auth == nil {
		return refusal.Invalid("This form names no application. Start again at the page that you wanted.")
	}
	return p.submitPassword(v, to)
}

// decideAuth answers an authorization request. Fresh is true if the user has just signed in for it.
func (p *Portal) decideAuth(v *web.Visit, to *destination, fresh bool) error {
	if to.auth.MCPHost != "" {
		return p.showConsent(v, to)
	}
	step, err := p.oauth.Decide(v.Context(), to.auth, v.Login, v.Address, fresh)
	if err != nil {
		return err
	}
	if step.Answer == nil {
		return p.handleNotAllowed(v, to, step.Outcome)
	}
	if step.Answer.Post {
		return v.Show(formPostPage, page.View{Title: v.Say("Returning to %s", to.Name), Data: step.Answer})
	}
	v.W.Header().Set("Location", step.Answer.Location())
	v.W.WriteHeader(http.StatusFound)
	return nil
}
