package portal

import (
	"cmp"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var confirmPage = page.New(templates, "confirm")

// here returns the page being asked for as a destination.
func (p *Portal) here(v *web.Visit) (*destination, error) {
	return p.destination(v, gate.Trip{URL: p.env.Settings.URL + v.URL.RequestURI()})
}

// openTicket returns a service login that still waits for someone. For any
// other, its error leads back to the app.
func (p *Portal) openTicket(v *web.Visit, id string) (*registry.App, error) {
	ticket, app, err := p.serviceLogin.Ticket(v.Context(), id)
	if err == nil && !p.serviceLogin.IsOpen(ticket) {
		err = web.Detour(ticket.Return)
	}
	return app, err
}

// showTicket waits for the person to act: whoever holds the login token becomes
// whoever signs in here, and the link may have come from a stranger.
func (p *Portal) showTicket(v *web.Visit) error {
	app, err := p.openTicket(v, v.PathValue("id"))
	if err != nil {
		return err
	}
	to, err := p.here(v)
	switch {
	case err != nil:
		return err
	case v.Login == nil:
		return p.askToSignIn(v, to, nil)
	case app.Proof:
		return p.completeTicket(v, to)
	}
	if outcome := app.Decide(p.sessions.Subject(v.Login), v.Address).Outcome; outcome != policy.Allow {
		return p.turnAway(v, to, outcome)
	}
	return v.Show(
		confirmPage,
		page.View{Title: v.Say("Continue to %s", app.Name), Data: map[string]any{"App": app, "User": v.Login.User.Name, "URL": to.URL}},
	)
}

func (p *Portal) confirmTicket(v *web.Visit) error {
	to, err := p.here(v)
	switch {
	case err != nil:
		return err
	case v.PostForm.Has("password"):
		return p.submitPassword(v, to)
	case v.Login == nil:
		return v.ToLogin(to.Trip, false)
	}
	return p.completeTicket(v, to)
}

func (p *Portal) completeTicket(v *web.Visit, to *destination) error {
	app, err := p.openTicket(v, to.ticketID)
	if err != nil {
		return err
	}
	if outcome := app.Decide(p.sessions.Subject(v.Login), v.Address).Outcome; outcome != policy.Allow {
		return p.turnAway(v, to, outcome)
	}
	back, err := p.serviceLogin.Complete(v.Context(), to.ticketID, v.Login, v.Address)
	return cmp.Or[error](err, web.Detour(back))
}
