package portal

import (
	"net/url"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

// The posted fields that may enter a URL as they are. Any other may be a secret.
var (
	authParameters = []string{
		"client_id", "redirect_uri", "response_type", "response_mode", "scope", "state", "nonce",
		"code_challenge", "code_challenge_method", "prompt", "max_age", "resource",
	}
	endSessionParameters = []string{"client_id", "post_logout_redirect_uri", "state"}
)

// asGet repeats another site's post as a navigation, to which the browser will
// add the login cookie.
func (p *Portal) asGet(parameters []string, endsSession bool) func(*web.Visit) error {
	return func(v *web.Visit) error {
		kept := url.Values{}
		for _, name := range parameters {
			kept[name] = v.Form[name]
		}
		for _, name := range []string{"request", "request_uri"} {
			if v.Form.Has(name) { // refused whatever it holds
				kept.Set(name, "")
			}
		}
		hints := v.Form["id_token_hint"]
		for _, posted := range hints[:min(len(hints), 2)] { // two show that it was given twice
			hint, err := p.openID.BareHint(posted, endsSession)
			if err != nil {
				return err
			}
			kept.Add("id_token_hint", hint)
		}
		query := kept.Encode()
		if len(query) > weburl.MaxLength {
			return refusal.Invalid("The application's request is longer than %d bytes.", weburl.MaxLength)
		}
		return v.To(v.URL.Path + "?" + query)
	}
}
