package portal

import (
	"net/url"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

// These posted fields may be copied into a URL unchanged. Any other field may hold a secret.
var (
	authParameters = []string{
		"client_id", "redirect_uri", "response_type", "response_mode", "scope", "state", "nonce",
		"code_challenge", "code_challenge_method", "prompt", "max_age", "resource", "audience",
	}
	endSessionParameters = []string{"client_id", "post_logout_redirect_uri", "state"}
)

// asGet returns a URL that repeats a cross-site POST as a GET. The browser
// withholds the login cookie from the POST, but sends it with the GET.
func (p *Portal) asGet(v *web.Visit, parameters []string) (string, error) {
	kept := url.Values{}
	for _, name := range parameters {
		kept[name] = v.Form[name]
	}
	for _, name := range []string{"request", "request_uri"} {
		if v.Form.Has(name) { // only its presence matters, since it is refused whatever its value
			kept.Set(name, "")
		}
	}
	if given := v.Form["request_uri"]; len(given) == 1 && oauth.IsPushed(given[0]) {
		kept["request_uri"] = given
	}
	hints := v.Form["id_token_hint"]
	for _, posted := range hints[:min(len(hints), 2)] { // two are enough for the GET to refuse a repeated parameter
		hint, err := p.oauth.MinimalHint(posted, v.URL.Path == openid.EndSessionPath)
		if err != nil {
			return "", err
		}
		kept.Add("id_token_hint", hint)
	}
	query := kept.Encode()
	if len(query) > weburl.MaxLength {
		return "", refusal.Invalid("The application's request is longer than %d bytes.", weburl.MaxLength)
	}
	return p.env.Settings.URL + v.URL.Path + "?" + query, nil
}
