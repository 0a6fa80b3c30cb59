package portal

import (
	"cmp"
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

// askForSecondFactor offers enrolment to someone who has none.
func (p *Portal) askForSecondFactor(v *web.Visit, to *destination, after error) error {
	user, pending, err := p.logins.SecondFactorUser(v.Context(), v.Visitor())
	switch {
	case errors.Is(err, login.ErrNoFirstStep) && after != nil:
		return p.askToSignIn(v, to, err)
	case errors.Is(err, login.ErrNoFirstStep):
		return v.To(to.link("/login"))
	case err != nil:
		return err
	case !pending && v.Login.SecondFactor: // another tab has done it
		return p.arrive(v, to, false)
	}
	factors, err := p.directory.Factors(v.Context(), user.ID)
	if err != nil {
		return err
	}
	p.markBrowser(v)
	if len(factors) == 0 {
		return v.Show(enrolPage, page.View{Title: "A second factor is needed", Data: map[string]any{
			"To": to, "Passkeys": p.logins.PasskeysAvailable(), "TOTPPath": to.link("/account/totp"), "PasskeyPath": to.link("/account/passkey"),
		}})
	}
	return v.ShowAfter(after, secondFactorPage, page.View{Title: "One more step", Data: map[string]any{
		"To": to, "User": user.Name, "TOTP": len(factors.Of(store.TOTP)) > 0, "Passkeys": len(factors.Of(store.Passkey)) > 0,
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

// passkeyOptions serves the page's script. It changes nothing.
func (p *Portal) passkeyOptions(v *web.Visit) (err error) {
	v.ForScript = true
	if err := cmp.Or(v.CheckOrigin(), v.LoadLogin()); err != nil {
		return err
	}
	var ceremony passkey.Ceremony
	purpose := v.URL.Query().Get("for")
	switch {
	case purpose == "invitation":
		ceremony, err = p.logins.BeginInvitedPasskey(v.Context(), v.PostFormValue("token"))
	case purpose == "link":
		ceremony, err = p.logins.BeginLinkPasskey(v.Context(), v.Visitor(), v.PostFormValue("token"))
	case purpose != "enrolment":
		ceremony, err = p.logins.BeginPasskey(v.Context(), v.Visitor(), purpose == "second")
	case v.Login == nil:
		err = login.ErrNoFirstStep
	default:
		ceremony, err = p.logins.BeginPasskeyEnrolment(v.Context(), v.Login)
	}
	if err == nil {
		v.Send(http.StatusOK, web.JSON, ceremony)
	}
	return err
}

func (p *Portal) submitPasskey(v *web.Visit, to *destination) error {
	result, err := p.logins.WithPasskey(v.Context(), v.Visitor(), v.Field("ceremony"), v.Field("credential"), v.Checked("remember"))
	err = p.renewTicket(v, to, err)
	switch {
	case err == nil:
		return p.proceed(v, to, result)
	case v.Checked("second"):
		return p.askForSecondFactor(v, to, err)
	}
	return p.askToSignIn(v, to, err)
}
