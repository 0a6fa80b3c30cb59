package portal

import (
	"bytes"
	"encoding/base64"
	"html/template"
	"image/png"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

const qrPixels = 200

var (
	totpPage     = page.New(templates, "totp")
	passkeyPage  = page.New(templates, "passkey")
	recoveryPage = page.New(templates, "recovery")
)

func (p *Portal) showTOTP(v *web.Visit) error { return p.renderTOTP(v, nil) }

func (p *Portal) renderTOTP(v *web.Visit, formErr error) error {
	key, err := p.logins.BeginTOTP(v.Context(), v.Login)
	if err != nil {
		return err
	}
	picture, err := key.Image(qrPixels, qrPixels)
	if err != nil {
		return err
	}
	var encoded bytes.Buffer
	if err := png.Encode(&encoded, picture); err != nil {
		return err
	}
	// html/template would reject the otpauth: and data: schemes. Both URLs are safe, because Postern built them.
	return v.ShowAfter(formErr, totpPage, page.View{Title: "Add an authenticator app", Data: map[string]any{
		"To":     gate.ParseLoginParams(v.Form),
		"Secret": key.Secret(),
		"Link":   template.URL(key.URL()),
		"QR":     template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(encoded.Bytes())),
	}})
}

func (p *Portal) confirmTOTP(v *web.Visit) error {
	enrolled, err := p.logins.ConfirmTOTP(v.Context(), v.Visitor(), v.PostForm.Get("code"))
	if err != nil {
		return p.renderTOTP(v, err)
	}
	return p.afterEnrolment(v, enrolled)
}

func (p *Portal) showNewPasskey(v *web.Visit) error { return p.askForNewPasskey(v, nil) }

func (p *Portal) askForNewPasskey(v *web.Visit, formErr error) error {
	data := map[string]any{"To": gate.ParseLoginParams(v.Form), "Name": v.Field("name")}
	return v.ShowAfter(formErr, passkeyPage, page.View{Title: "Add a passkey", Data: data})
}

func (p *Portal) addPasskey(v *web.Visit) error {
	enrolled, err := p.logins.AddPasskey(v.Context(), v.Visitor(), v.Field("name"), v.Field("ceremony"), v.Field("credential"))
	if err != nil {
		return p.askForNewPasskey(v, err)
	}
	return p.afterEnrolment(v, enrolled)
}

// afterEnrolment shows any new recovery codes. It then continues to the destination
// that required a second factor, if there was one, or else to the account page.
func (p *Portal) afterEnrolment(v *web.Visit, enrolled login.Enrolled) error {
	if err := p.setSessionCookies(v, enrolled.Result); err != nil {
		return err
	}
	onward := "/account?done=added"
	if trip := gate.ParseLoginParams(v.Form); trip.URL != "" {
		onward = "/login?" + trip.Query().Encode()
	}
	if len(enrolled.RecoveryCodes) == 0 {
		return v.To(onward)
	}
	return showRecoveryCodes(v, enrolled.RecoveryCodes, onward, enrolled.Replaced)
}

func showRecoveryCodes(v *web.Visit, codes []string, onward string, replaced bool) error {
	return v.Show(recoveryPage, page.View{Title: "Save your recovery codes", Data: map[string]any{
		"Codes":    codes,
		"Onward":   onward,
		"Replaced": replaced,
	}})
}

func (p *Portal) endOtherSessions(v *web.Visit) error {
	err := p.directory.EndOtherSessions(v.Context(), v.Actor(), directory.Named(v.Login.User.Name), v.Login.ID)
	return p.backToAccount(v, "others", err)
}

func (p *Portal) renewRecoveryCodes(v *web.Visit) error {
	codes, err := p.logins.RenewRecoveryCodes(v.Context(), v.Visitor(), v.Field("version"))
	if err != nil {
		return p.renderAccount(v, "", err)
	}
	return showRecoveryCodes(v, codes, "/account", false)
}

func (p *Portal) removeFactor(v *web.Visit) error {
	return p.backToAccount(v, "factor", p.logins.RemoveFactor(v.Context(), v.Visitor(), v.PathValue("id")))
}
