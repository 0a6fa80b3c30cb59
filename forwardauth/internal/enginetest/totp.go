package enginetest

import (
	"regexp"
	"time"

	"github.com/pquerna/otp/totp"
)

// AuthenticatorApp makes one-time codes by a world's clock.
type AuthenticatorApp struct {
	*World
	Secret string
}

// Scan reads the secret from the enrolment page.
func Scan(page *Answer) AuthenticatorApp {
	page.Browser.Helper()
	return AuthenticatorApp{World: page.Browser.World, Secret: page.Find(`otpauth://totp/[^"]*secret=(\w+)`)}
}

func (a AuthenticatorApp) CodeAt(offset time.Duration) string {
	code, err := totp.GenerateCode(a.Secret, a.Now().Add(offset))
	Must(a, err)
	return code
}

// Code waits for the next one, since each works once.
func (a AuthenticatorApp) Code() string {
	a.Advance(30 * time.Second)
	return a.CodeAt(0)
}

var RecoveryCode = regexp.MustCompile(`\w{4}-\w{4}-\w{4}-\w{4}`)

func (b *Browser) AddTOTP() (app AuthenticatorApp, recoveryCodes []string) {
	b.Helper()
	page := b.Open("/account/totp").Expect(200)
	app = Scan(page)
	return app, RecoveryCode.FindAllString(page.Submit("Confirm", "code", app.Code()).Expect(200, "recovery codes").Text(), -1)
}

// HalfSignedIn returns the page that asks bob for his second factor.
func (w *World) HalfSignedIn() *Answer {
	w.Helper()
	return w.Browser().Open(WikiURL+"/page").SignIn("bob").Expect(200, "One more step")
}
