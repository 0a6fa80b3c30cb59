package portal

import (
	"errors"
	"net/http"
	"net/url"

	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	setupPage    = page.New(templates, "setup")
	passwordPage = page.New(templates, "password")
)

func (p *Portal) showSetup(v *web.Visit) error { return p.askForFirstAdmin(v, nil) }

func (p *Portal) askForFirstAdmin(v *web.Visit, formErr error) error {
	if err := p.logins.CheckSetupLink(v.Context(), v.Field("token")); err != nil {
		return err
	}
	return v.ShowAfter(formErr, setupPage, page.View{Title: "Create the first admin", Data: map[string]any{
		"Token":     v.Field("token"),
		"Username":  v.Field("username"),
		"Email":     v.Field("email"),
		"Passwords": p.env.Settings.PasswordsOn(),
	}})
}

func (p *Portal) submitSetup(v *web.Visit) error {
	result, err := p.logins.Setup(
		v.Context(),
		v.Visitor(),
		v.Field("token"),
		v.Field("username"),
		v.Field("email"),
		v.PostForm.Get("password"),
	)
	if err != nil {
		return p.askForFirstAdmin(v, err)
	}
	if result.Login == nil { // passwords are off, so the admin signs in through a provider
		return v.To("/login")
	}
	return p.proceedHome(v, result)
}

func (p *Portal) proceedHome(v *web.Visit, result login.Result) error {
	home, err := p.destination(v, gate.LoginParams{})
	if err != nil {
		return err
	}
	return p.proceed(v, home, result)
}

func (p *Portal) showPasswordLink(v *web.Visit) error { return p.askForNewPassword(v, nil) }

func (p *Portal) askForNewPassword(v *web.Visit, formErr error) error {
	owner, err := p.logins.LinkOwner(v.Context(), v.Field("token"))
	if err != nil {
		return err
	}
	err = p.logins.CheckLinkFactor(v.Context(), v.Visitor(), v.Field("token"), owner)
	if errors.Is(err, login.ErrFactorFirst) {
		return p.askForLinkFactor(v, owner, formErr)
	}
	if err != nil {
		return err
	}
	data := map[string]any{"Token": v.Field("token"), "Username": owner.Name}
	return v.ShowAfter(formErr, passwordPage, page.View{Title: "Choose a password", Data: data})
}

func (p *Portal) submitPasswordLink(v *web.Visit) error {
	result, err := p.logins.WithLink(v.Context(), v.Visitor(), v.Field("token"), v.PostForm.Get("password"))
	if err != nil {
		return p.askForNewPassword(v, err)
	}
	return p.proceedHome(v, result)
}

func (p *Portal) askForLinkFactor(v *web.Visit, owner *store.User, formErr error) error {
	factors, err := p.directory.Factors(v.Context(), owner.ID)
	if err != nil {
		return err
	}
	p.setBrowserCookie(v)
	return v.ShowAfter(formErr, secondFactorPage, page.View{Title: "One more step", Data: map[string]any{
		"Token":    v.Field("token"),
		"User":     owner.Name,
		"TOTP":     len(factors.Of(store.TOTP)) > 0,
		"Passkeys": len(factors.Of(store.Passkey)) > 0,
	}})
}

func (p *Portal) submitLinkFactor(v *web.Visit) error {
	secret := v.Field("token")
	var err error
	if v.PostForm.Has("credential") {
		err = p.logins.VerifyPasskeyForLink(v.Context(), v.Visitor(), secret, v.Field("ceremony"), v.Field("credential"))
	} else {
		err = p.logins.VerifyCodeForLink(v.Context(), v.Visitor(), secret, v.PostForm.Get("code"))
	}
	if err != nil {
		return p.askForNewPassword(v, err)
	}
	return v.To("/password?token=" + url.QueryEscape(secret))
}

var forgotPage = page.New(templates, "forgot")

// forgot shows and handles the form for a forgotten password. If Postern cannot send mail, the page says whom to ask.
func (p *Portal) forgot(v *web.Visit) error {
	var formErr error
	submitted := v.Method == http.MethodPost && p.logins.CanReset()
	if submitted {
		formErr = p.logins.RequestPasswordReset(v.Context(), v.Visitor(), v.Field("username"))
	}
	return v.ShowAfter(formErr, forgotPage, page.View{Title: "Forgot your password?", Data: map[string]any{
		"ByMail":    p.logins.CanReset(),
		"Sent":      submitted && formErr == nil,
		"Directory": p.env.Settings.HasDirectory(),
	}})
}
