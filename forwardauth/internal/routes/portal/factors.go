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

func (p *Portal) showTOTP(v *web.Visit) error { return p.askToScan(v, nil) }

func (p *Portal) askToScan(v *web.Visit, after error) error {
	key, err := p.logins.BeginTOTP(v.Context(), v.Login)
	if err != nil {
		return err
	}
	var encoded bytes.Buffer
	picture, err := key.Image(qrPixels, qrPixels)
	if err == nil {
		err = png.Encode(&encoded, picture)
	}
	if err != nil {
		return err
	}
	// The template would refuse both schemes; Postern made both addresses.
	return v.ShowAfter(after, totpPage, page.View{Title: "Add an authenticator app", Data: map[string]any{
		"To": gate.ParseTrip(v.Form), "Secret": key.Secret(), "Link": template.URL(key.URL()),
		"QR": template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(encoded.Bytes())),
	}})
}

func (p *Portal) confirmTOTP(v *web.Visit) error {
	enrolled, err := p.logins.ConfirmTOTP(v.Context(), v.Visitor(), v.PostForm.Get("code"))
	if err != nil {
		return p.askToScan(v, err)
	}
	return p.afterEnrolment(v, enrolled)
}

func (p *Portal) showNewPasskey(v *web.Visit) error { return p.askForNewPasskey(v, nil) }

func (p *Portal) askForNewPasskey(v *web.Visit, after error) error {
	return v.ShowAfter(
		after,
		passkeyPage,
		page.View{Title: "Add a passkey", Data: map[string]any{"To": gate.ParseTrip(v.Form), "Name": v.Field("name")}},
	)
}

func (p *Portal) addPasskey(v *web.Visit) error {
	enrolled, err := p.logins.AddPasskey(v.Context(), v.Visitor(), v.Field("name"), v.Field("ceremony"), v.Field("credential"))
	if err != nil {
		return p.askForNewPasskey(v, err)
	}
	return p.afterEnrolment(v, enrolled)
}

// afterEnrolment carries on with the trip that called for a factor, if one did.
func (p *Portal) afterEnrolment(v *web.Visit, enrolled login.Enrolled) error {
	if err := p.adopt(v, enrolled.Result); err != nil {
		return err
	}
	onward := "/account?done=added"
	if trip := gate.ParseTrip(v.Form); trip.URL != "" {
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
		return p.account(v, "", err)
	}
	return showRecoveryCodes(v, codes, "/account", false)
}

func (p *Portal) removeFactor(v *web.Visit) error {
	return p.backToAccount(v, "factor", p.logins.RemoveFactor(v.Context(), v.Visitor(), v.PathValue("id")))
}
