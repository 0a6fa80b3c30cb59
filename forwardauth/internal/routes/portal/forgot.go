package portal

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var forgotPage = page.New(templates, "forgot")

// forgot shows the form and takes it. Without mail, it says whom to ask.
func (p *Portal) forgot(v *web.Visit) (err error) {
	asked := v.Method == http.MethodPost && p.logins.CanReset()
	if asked {
		err = p.logins.RequestPasswordReset(v.Context(), v.Visitor(), v.Field("username"))
	}
	return v.ShowAfter(err, forgotPage, page.View{Title: "Forgot your password?", Data: map[string]any{
		"ByMail": p.logins.CanReset(), "Sent": asked && err == nil, "Directory": p.env.Settings.HasDirectory(),
	}})
}
