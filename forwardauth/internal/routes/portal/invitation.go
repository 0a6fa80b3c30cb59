package portal

import (
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var invitationPage = page.New(templates, "invitation")

// showInvitation changes nothing, because a mail scanner may open the link before the user does.
func (p *Portal) showInvitation(v *web.Visit) error {
	return p.renderInvitation(v, v.Field("token"), nil)
}

func (p *Portal) renderInvitation(v *web.Visit, secret string, formErr error) error {
	invited, err := p.logins.Invited(v.Context(), secret)
	if err != nil {
		return err
	}
	p.setBrowserCookie(v)
	return v.ShowAfter(formErr, invitationPage, page.View{Title: "You are invited", Data: map[string]any{
		"Token":     secret,
		"Username":  invited.Name,
		"Passwords": p.env.Settings.PasswordsOn(),
		"Passkeys":  p.logins.PasskeysAvailable() && !p.providerOnly(),
		"Providers": p.providers,
	}})
}

func (p *Portal) acceptInvitation(v *web.Visit) error {
	var result login.Result
	var err error
	secret := v.Field("token")
	provider := p.providers.Named(v.Field("provider"))
	switch {
	case provider != nil:
		if _, err := p.logins.Invited(v.Context(), secret); err != nil {
			return err
		}
		// For a user who is signed in, Again makes the provider ask which of their accounts to use.
		return p.sendToProvider(v, provider, "", flow{Provider: provider.Name, Invitation: secret, Again: v.Login != nil})
	case v.PostForm.Has("credential") && !p.providerOnly():
		result, err = p.logins.AcceptWithPasskey(v.Context(), v.Visitor(), secret, v.Field("ceremony"), v.Field("credential"))
	default:
		result, err = p.logins.AcceptWithPassword(v.Context(), v.Visitor(), secret, v.PostForm.Get("password"))
	}
	if err != nil {
		return p.renderInvitation(v, secret, err)
	}
	return p.proceedHome(v, result)
}
