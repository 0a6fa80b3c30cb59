package portal

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var devicePage = page.New(templates, "device")

// deviceView is what the device page shows. Request is nil until a valid user code has been entered.
type deviceView struct {
	Typed   string
	Request *oauth.DeviceRequest
	User    string
	UserID  string
	URL     string
	Done    bool
}

// device serves the verification page of the device flow (RFC 8628). It waits for a click even if the link contains
// the code, because whoever holds the device is signed in as the user who approves, and the link may come from an attacker.
func (p *Portal) device(v *web.Visit) error {
	view := page.View{Title: "Sign in a device"}
	data := &deviceView{Typed: v.Field("user_code"), User: v.Login.User.Name, UserID: v.Login.UserID}
	view.Data = data
	if data.Typed == "" {
		return v.Show(devicePage, view)
	}
	answer := deviceAnswer(v)
	request, err := p.oauth.AnswerDevice(v.Context(), data.Typed, v.Login, v.Address, answer)
	if err != nil {
		return v.ShowAfter(err, devicePage, view)
	}
	data.Request = &request
	data.Done = answer != oauth.NoAnswer
	data.URL = p.env.Settings.URL + openid.DevicePath + "?user_code=" + request.UserCode
	switch {
	case request.Outcome != policy.Allow:
		to, err := p.destination(v, gate.LoginParams{URL: data.URL})
		if err != nil {
			return err
		}
		to.Name = request.App.Name
		return p.handleNotAllowed(v, to, request.Outcome)
	case answer == oauth.Approve:
		view.Title = "Approved"
		view.Notice = v.Say("Go back to your device, where %s will now sign you in.", request.App.Name)
	case answer == oauth.Deny:
		view.Title = "Denied"
		view.Notice = v.Say("The device was not signed in to %s, and its code no longer works.", request.App.Name)
	}
	return v.Show(devicePage, view)
}

// deviceAnswer returns the button that the user pressed, if any.
func deviceAnswer(v *web.Visit) oauth.DeviceAnswer {
	if v.Method != http.MethodPost {
		return oauth.NoAnswer
	}
	// If the browser has switched accounts since the page was shown, the user is asked again.
	shownFor := v.PostForm.Get("user")
	if shownFor != "" && shownFor != v.Login.UserID {
		return oauth.NoAnswer
	}
	switch v.PostForm.Get("answer") {
	case "approve":
		return oauth.Approve
	case "deny":
		return oauth.Deny
	default:
		return oauth.NoAnswer
	}
}
