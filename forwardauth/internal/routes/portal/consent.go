package portal

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var consentPage = page.New(templates, "consent")

// showConsent asks for consent every time, even right after a login, because anyone can create an MCP client and send a link to it.
func (p *Portal) showConsent(v *web.Visit, to *destination) error {
	if v.Method != http.MethodGet { // a reload must not post a password again
		return web.Redirect(to.target.String())
	}
	consent, outcome, err := p.oauth.AskConsent(v.Context(), to.auth, v.Login, v.Address)
	if err != nil {
		return err
	}
	if consent == nil {
		return p.handleNotAllowed(v, to, outcome)
	}
	data := map[string]any{"Consent": consent, "User": v.Login.User.Name, "UserID": v.Login.UserID, "To": to}
	return v.Show(consentPage, page.View{Title: "Allow an MCP client?", Data: data})
}

func (p *Portal) submitConsent(v *web.Visit, to *destination) error {
	if to.auth == nil || to.auth.MCPHost == "" {
		return refusal.Invalid("This is not an MCP client's request.")
	}
	if v.Login == nil || v.PostForm.Get("user") != v.Login.UserID { // the consent page was shown for another account
		return web.Redirect(to.target.String())
	}
	consent, outcome, err := p.oauth.AskConsent(v.Context(), to.auth, v.Login, v.Address)
	if err != nil {
		return err
	}
	switch {
	case consent == nil:
		return p.handleNotAllowed(v, to, outcome)
	case v.PostForm.Has("allow"):
		step, err := p.oauth.Allow(v.Context(), consent, v.Login, v.Address)
		if err != nil {
			return err
		}
		return web.Redirect(step.Answer.Location())
	case consent.Local:
		return web.Redirect(consent.Refusal().Answer.Location())
	default:
		// A user who refuses an unknown remote client is not redirected to that client's page.
		return refusal.Forbidden("You refused, so the MCP client got nothing. You can close this page.")
	}
}

func (p *Portal) endMCPGrant(v *web.Visit) error {
	return p.backToAccount(v, "mcp", p.directory.EndMCPGrant(v.Context(), v.Actor(), v.Login.UserID, v.PathValue("id")))
}
