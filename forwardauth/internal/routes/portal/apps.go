package portal

import (
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var confirmPage = page.New(templates, "confirm")

// currentDestination returns the requested page as a destination.
func (p *Portal) currentDestination(v *web.Visit) (*destination, error) {
	return p.destination(v, gate.LoginParams{URL: p.env.Settings.URL + v.URL.RequestURI()})
}

// openTicket returns the app of a service login that is still waiting for a user.
// If the login is finished or has expired, the error redirects back to the app.
func (p *Portal) openTicket(v *web.Visit, id string) (*registry.App, error) {
	ticket, app, err := p.serviceLogin.Ticket(v.Context(), id)
	if err != nil {
		return nil, err
	}
	if !p.serviceLogin.IsOpen(ticket) {
		return nil, web.Redirect(ticket.Return)
	}
	return app, nil
}

// showTicket asks the user to confirm a service login. Whoever holds the login token is signed in
// as the user who confirms here, and the link may have come from an attacker.
func (p *Portal) showTicket(v *web.Visit) error {
	app, err := p.openTicket(v, v.PathValue("id"))
	if err != nil {
		return err
	}
	to, err := p.currentDestination(v)
	if err != nil {
		return err
	}
	if v.Login == nil {
		return p.askToSignIn(v, to, nil)
	}
	if app.Proof {
		return p.completeTicket(v, to)
	}
	if outcome := app.Decide(p.sessions.Subject(v.Login), v.Address).Outcome; outcome != policy.Allow {
		return p.handleNotAllowed(v, to, outcome)
	}
	data := map[string]any{"App": app, "User": v.Login.User.Name, "URL": to.URL}
	return v.Show(confirmPage, page.View{Title: v.Say("Continue to %s", app.Name), Data: data})
}

func (p *Portal) confirmTicket(v *web.Visit) error {
	to, err := p.currentDestination(v)
	if err != nil {
		return err
	}
	if v.PostForm.Has("password") {
		return p.submitPassword(v, to)
	}
	if v.Login == nil {
		return v.ToLogin(to.LoginParams, false)
	}
	return p.completeTicket(v, to)
}

func (p *Portal) completeTicket(v *web.Visit, to *destination) error {
	app, err := p.openTicket(v, to.ticketID)
	if err != nil {
		return err
	}
	if outcome := app.Decide(p.sessions.Subject(v.Login), v.Address).Outcome; outcome != policy.Allow {
		return p.handleNotAllowed(v, to, outcome)
	}
	back, err := p.serviceLogin.Complete(v.Context(), to.ticketID, v.Login, v.Address)
	if err != nil {
		return err
	}
	return web.Redirect(back)
}
