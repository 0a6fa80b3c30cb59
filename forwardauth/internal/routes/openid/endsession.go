package openid

import (
	"errors"
	"net/url"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// EndSessionRequest is an app's wish to sign its person out.
type EndSessionRequest struct {
	App *registry.App // nil if the request names none
	// SessionID is that of a valid id_token_hint, which shows that the app itself asks.
	SessionID string
	// Return is where to go afterwards, or "".
	Return string
}

// ReadEndSession vets the parameters of RP-initiated logout.
func (p *Provider) ReadEndSession(query url.Values) (EndSessionRequest, error) {
	var request EndSessionRequest
	appName := query.Get("client_id")
	if hint, ok := p.readHint(query.Get("id_token_hint")); ok {
		if appName != "" && appName != hint.Audience {
			return request, refusal.Invalid("The application's logout request names two different clients.")
		}
		appName = hint.Audience
		request.SessionID = hint.SessionID
	}
	request.App = p.env.Snapshot().App(appName)
	if back := query.Get("post_logout_redirect_uri"); back != "" {
		if request.App == nil || !mayReturnTo(request.App, back) {
			return request, refusal.Invalid(`The application asked to send you to %.300q, which is not among its "post_logout_redirect_uris".`, back)
		}
		request.Return = weburl.AddQuery(weburl.PercentEncode(back, ""), map[string]string{"state": query.Get("state")})
	}
	return request, nil
}

func mayReturnTo(app *registry.App, address string) bool {
	parsed, err := weburl.Parse(address)
	return registered(app.PostLogoutRedirectURIs, address) || registered(app.RedirectURIs, address) ||
		err == nil && app.URL != "" && parsed.Under(app.Home)
}

// readHint accepts an expired ID token: an app keeps the one from the login.
func (p *Provider) readHint(raw string) (hint idClaims, ok bool) {
	err := p.keys.Ring().Verify(token.ID, raw, p.env.Now(), &hint)
	return hint, err == nil || errors.Is(err, token.ErrExpired)
}

// BareHint stands in for an ID token, which holds a profile and which some apps
// take as a credential. It is long expired, and says only what a hint is read
// for. It is empty for a token that would be ignored.
func (p *Provider) BareHint(posted string, withSession bool) (string, error) {
	var hint struct {
		token.Standard
		SessionID string `json:"sid,omitempty"`
	}
	ring := p.keys.Ring()
	err := ring.Verify(token.ID, posted, p.env.Now(), &hint)
	if authentic := err == nil || errors.Is(err, token.ErrExpired); !authentic {
		return "", nil
	}
	hint.IssuedAt = 1
	hint.Expires = 1
	if !withSession {
		hint.SessionID = ""
	}
	return ring.Sign(token.ID, token.ES256, &hint)
}
