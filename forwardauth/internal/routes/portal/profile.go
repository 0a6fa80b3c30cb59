package portal

import (
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var emailPage = page.New(templates, "email")

func (p *Portal) setDisplayName(v *web.Visit) error {
	return p.backToAccount(v, "name", p.logins.SetDisplayName(v.Context(), v.Visitor(), v.Field("display_name")))
}

func (p *Portal) askForEmail(v *web.Visit) error {
	return p.backToAccount(v, "mailed", p.logins.RequestEmailChange(v.Context(), v.Visitor(), v.Field("email")))
}

// showEmailLink changes nothing, since a mail scanner may be the first to come.
func (p *Portal) showEmailLink(v *web.Visit) error {
	email, err := p.logins.EmailOfLink(v.Context(), v.Visitor(), v.Field("token"))
	if err != nil {
		return err
	}
	return v.Show(
		emailPage,
		page.View{
			Title: "Confirm your email address",
			Data:  map[string]any{"Email": email, "User": v.Login.User.Name, "Token": v.Field("token")},
		},
	)
}

func (p *Portal) confirmEmail(v *web.Visit) error {
	return p.backToAccount(v, "email", p.logins.ConfirmEmail(v.Context(), v.Visitor(), v.Field("token")))
}
