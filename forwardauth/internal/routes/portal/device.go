package portal

import (
	"cmp"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var devicePage = page.New(templates, "device")

// deviceView has a Request once the code is known good.
type deviceView struct {
	Typed   string
	Request *openid.DeviceRequest
	User    string
	UserID  string
	URL     string
	Done    bool
}

// device waits for a click even if the code came in the link: whoever holds the
// device becomes whoever approves, and the link may be a stranger's.
func (p *Portal) device(v *web.Visit) error {
	view := page.View{Title: "Sign in a device"}
	data := &deviceView{Typed: v.Field("user_code"), User: v.Login.User.Name, UserID: v.Login.UserID}
	view.Data = data
	if data.Typed == "" {
		return v.Show(devicePage, view)
	}
	answer := openid.NoAnswer
	// If the browser has changed accounts since the page was shown, it is shown again.
	if v.Method == http.MethodPost && cmp.Or(v.PostForm.Get("user"), data.UserID) == data.UserID {
		answer = map[string]openid.DeviceAnswer{"approve": openid.Approve, "deny": openid.Deny}[v.PostForm.Get("answer")]
	}
	request, err := p.openID.AnswerDevice(v.Context(), data.Typed, v.Login, v.Address, answer)
	if err != nil {
		return v.ShowAfter(err, devicePage, view)
	}
	data.Request = &request
	data.Done = answer != openid.NoAnswer
	data.URL = p.env.Settings.URL + openid.DevicePath + "?user_code=" + request.UserCode
	switch {
	case request.Outcome != policy.Allow:
		to, err := p.destination(v, gate.Trip{URL: data.URL})
		if err != nil {
			return err
		}
		to.Name = request.App.Name
		return p.turnAway(v, to, request.Outcome)
	case answer == openid.Approve:
		view.Title = "Approved"
		view.Notice = v.Say("Go back to your device, where %s will now sign you in.", request.App.Name)
	case answer == openid.Deny:
		view.Title = "Denied"
		view.Notice = v.Say("The device was not signed in to %s, and its code no longer works.", request.App.Name)
	}
	return v.Show(devicePage, view)
}
