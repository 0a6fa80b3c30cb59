package portal

import (
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/accounts/passkey"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	secondFactorPage = page.New(templates, "second-factor")
	enrolPage        = page.New(templates, "enrol")
)

func (p *Portal) showSecondFactor(v *web.Visit, to *destination) error {
	return p.askForSecondFactor(v, to, nil)
}

// askForSecondFactor asks for the user's second factor. If they have none, it offers to enrol one.
func (p *Portal) askForSecondFactor(v *web.Visit, to *destination, formErr error) error {
	user, pending, err := p.logins.SecondFactorUser(v.Context(), v.Visitor())
	switch {
	case errors.Is(err, login.ErrNoFirstStep) && formErr != nil:
		return p.askToSignIn(v, to, err)
	case errors.Is(err, login.ErrNoFirstStep):
		return v.To(to.link("/login"))
	case err != nil:
		return err
	case !pending && v.Login.SecondFactor: // the user has already stepped up in another tab
		return p.sendToDestination(v, to, false)
	}
	factors, err := p.directory.Factors(v.Context(), user.ID)
	if err != nil {
		return err
	}
	p.setBrowserCookie(v)
	if len(factors) == 0 {
		return v.Show(enrolPage, page.View{Title: "A second factor is needed", Data: map[string]any{
			"To":          to,
			"Passkeys":    p.logins.PasskeysAvailable(),
			"TOTPPath":    to.link("/account/totp"),
			"PasskeyPath": to.link("/account/passkey"),
		}})
	}
	return v.ShowAfter(formErr, secondFactorPage, page.View{Title: "One more step", Data: map[string]any{
		"To":       to,
		"User":     user.Name,
		"TOTP":     len(factors.Of(store.TOTP)) > 0,
		"Passkeys": len(factors.Of(store.Passkey)) > 0,
	}})
}

func (p *Portal) submitCode(v *web.Visit, to *destination) error {
	result, err := p.logins.WithCode(v.Context(), v.Visitor(), v.PostForm.Get("code"))
	if !errors.Is(err, login.ErrNoFirstStep) {
		err = p.renewTicket(v, to, err)
	}
	if err != nil {
		return p.askForSecondFactor(v, to, err)
	}
	return p.proceed(v, to, result)
}

// passkeyOptions returns the WebAuthn options to the page's script. It stores nothing.
func (p *Portal) passkeyOptions(v *web.Visit) error {
	v.ForScript = true
	if err := v.CheckOrigin(); err != nil {
		return err
	}
	if err := v.LoadLogin(); err != nil {
		return err
	}
	ceremony, err := p.beginCeremony(v)
	if err != nil {
		return err
	}
	v.Send(http.StatusOK, web.JSON, ceremony)
	return nil
}

func (p *Portal) beginCeremony(v *web.Visit) (passkey.Ceremony, error) {
	purpose := v.URL.Query().Get("for")
	switch purpose {
	case "invitation":
		return p.logins.BeginInvitedPasskey(v.Context(), v.PostFormValue("token"))
	case "link":
		return p.logins.BeginLinkPasskey(v.Context(), v.Visitor(), v.PostFormValue("token"))
	case "enrolment":
		if v.Login == nil {
			return passkey.Ceremony{}, login.ErrNoFirstStep
		}
		return p.logins.BeginPasskeyEnrolment(v.Context(), v.Login)
	default:
		return p.logins.BeginPasskey(v.Context(), v.Visitor(), purpose == "second")
	}
}

func (p *Portal) submitPasskey(v *web.Visit, to *destination) error {
	result, err := p.logins.WithPasskey(v.Context(), v.Visitor(), v.Field("ceremony"), v.Field("credential"), v.Checked("remember"))
	err = p.renewTicket(v, to, err)
	if err != nil {
		if v.Checked("second") {
			return p.askForSecondFactor(v, to, err)
		}
		return p.askToSignIn(v, to, err)
	}
	return p.proceed(v, to, result)
}
