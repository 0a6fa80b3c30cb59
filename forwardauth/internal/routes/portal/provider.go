package portal

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

const (
	flowLifetime = 30 * time.Minute
	flowPurpose  = "provider flow"
	noncePurpose = "provider nonce"
	pkcePurpose  = "provider PKCE"
	// Browsers keep 4 KB for a cookie, and nginx reads 8 KB for all of them.
	maxFlowCookie  = 3900
	maxFlowCookies = 4500
)

// flow is one login at a provider. It lives in a cookie of its own, so two tabs
// do not meet and strangers store nothing on the server.
type flow struct {
	State    string `json:"s"`
	Provider string `json:"p"`
	// Trip is the query of the trip without its URL, which escaping would lengthen.
	Trip       string `json:"t"`
	URL        string `json:"u"`
	Expires    int64  `json:"x"`
	Again      bool   `json:"a,omitempty"`
	Consent    bool   `json:"c,omitempty"`
	Omit       int    `json:"o,omitempty"`
	Done       bool   `json:"d,omitempty"`
	Invitation string `json:"i,omitempty"`
}

// secrets are derived from the state, to keep the cookie small.
func (p *Portal) secrets(f flow) connector.Flow {
	return connector.Flow{
		State: f.State, Nonce: p.sealer.MAC(noncePurpose, f.State), Verifier: p.sealer.MAC(pkcePurpose, f.State),
		Again: f.Again, Consent: f.Consent, Omit: f.Omit,
	}
}

func (p *Portal) flowCookie(state string) cookie.Spec {
	spec := p.cookies.Flow
	spec.Name += token.ShortHash(state)[:8]
	return spec
}

func (p *Portal) saveFlow(v *web.Visit, f flow) error {
	sealed, err := p.sealer.Seal(flowPurpose, f)
	if err != nil {
		return err
	}
	if len(sealed) > maxFlowCookie {
		return refusal.Invalid(
			"The address to return to is too long to carry through a provider. Sign in at %s first, then open it again.",
			p.env.Settings.URL,
		)
	}
	// Browsers list the oldest cookie first, and that is the one to give up.
	spec := p.flowCookie(f.State)
	size := len(sealed)
	for _, other := range slices.Backward(v.Cookies()) {
		if strings.HasPrefix(other.Name, p.cookies.Flow.Name) && other.Name != spec.Name {
			size += len(other.Name) + len(other.Value)
			if size > maxFlowCookies {
				stale := spec
				stale.Name = other.Name
				stale.Clear(v.W)
			}
		}
	}
	spec.Set(v.W, sealed, flowLifetime)
	return nil
}

func (p *Portal) providerOrTicket(v *web.Visit) error {
	provider := p.providers.Named(v.PathValue("id"))
	if provider == nil {
		return p.showTicket(v)
	}
	return p.travelling(func(v *web.Visit, to *destination) error { return p.startProvider(v, to, provider) })(v)
}

func (p *Portal) startProvider(v *web.Visit, to *destination, provider *connector.Provider) error {
	rest := to.Trip
	rest.URL = ""
	return p.sendToProvider(v, provider, "", flow{
		Provider: provider.Name, Trip: rest.Query().Encode(), URL: to.carried().URL,
		Again: v.Checked("again") || to.auth != nil && to.auth.CaresForAge(),
	})
}

// sendToProvider begins a round trip. On a second one, hint names who came back from the first.
func (p *Portal) sendToProvider(v *web.Visit, provider *connector.Provider, hint string, f flow) error {
	if f.State != "" {
		p.flowCookie(f.State).Clear(v.W)
	}
	f.State = token.Random()
	f.Expires = p.env.Now().Add(flowLifetime).Unix()
	address, err := provider.LoginURL(v.Context(), p.secrets(f), hint)
	if err != nil {
		return providerFailed(provider, err)
	}
	return cmp.Or[error](p.saveFlow(v, f), web.Detour(address))
}

func providerFailed(provider *connector.Provider, cause error) error {
	if refusal.As(cause) != nil {
		return cause
	}
	return refusal.New(
		http.StatusBadGateway,
		"Signing in with %s did not work: it could not be reached, or its answer could not be accepted. Try again in a moment.",
		provider.Label,
	).
		Because(
			fmt.Errorf("provider %s: %w", provider.Name, cause),
		)
}

func (p *Portal) providerCallback(v *web.Visit) error {
	provider := p.providers.Named(v.PathValue("provider"))
	switch {
	case provider == nil:
		return refusal.NotFound("There is no provider %.64q.", v.PathValue("provider"))
	case provider.SAML() != nil:
		return refusal.Invalid("%s must post its answer to this address. Start again at the page that you wanted.", provider.Label)
	}
	return p.finishProvider(v, provider, v.Form.Get("state"))
}

// finishProvider takes the answer in v.Form, if this browser began the flow with this state.
func (p *Portal) finishProvider(v *web.Visit, provider *connector.Provider, state string) error {
	var f flow
	known := p.sealer.Open(flowPurpose, p.flowCookie(state).Get(v.Header), &f) == nil &&
		token.Equal(f.State, state) && f.Provider == provider.Name && p.env.Now().Unix() < f.Expires
	switch {
	case !known && v.Login != nil: // the back button, long after
		return v.To("/")
	case !known:
		return refusal.Invalid(
			"This login began too long ago or in another browser, or this browser did not keep its cookie. Start again at the page that you wanted.",
		)
	}
	query, _ := url.ParseQuery(f.Trip)
	query.Set("url", f.URL)
	to, err := p.destination(v, gate.ParseTrip(query))
	switch {
	case err != nil:
		return err
	case f.Done: // the back button; a provider would take a second exchange for theft
		return v.To(to.link("/login"))
	case v.Form.Get("error") == "invalid_scope" && provider.CanOmitMore(f.Omit):
		p.env.Log.Warn(
			`a provider refused a scope that it lists, and is asked for fewer: drop it with "scopes", as in [-groups]`,
			zap.String("provider", provider.Name),
		)
		f.Omit++
		return p.sendToProvider(v, provider, "", f)
	case v.Form.Has("error"):
		return refusal.New(http.StatusForbidden, "%s did not sign you in. It said: %s", provider.Label, plaintext.Clean(v.Form.Get("error"), 80)).
			Because(fmt.Errorf("provider %s: %.500q", provider.Name, v.Form.Get("error_description")))
	}
	profile, tokens, err := provider.Exchange(v.Context(), v.Form, p.secrets(f))
	if err != nil {
		p.env.Metrics.Logins.WithLabelValues("provider", "error").Inc()
		return providerFailed(provider, err)
	}
	if tokens == nil && provider.ConsentMayHelp(p.secrets(f)) {
		if needed, err := p.federation.NeedsToken(v.Context(), provider, profile); err != nil {
			return err
		} else if needed {
			f.Consent = true
			return p.sendToProvider(v, provider, profile.Email, f)
		}
	}
	f.Done = true
	if err := p.saveFlow(v, f); err != nil {
		return err
	}
	result, err := p.logins.WithProvider(v.Context(), v.Visitor(), provider, profile, tokens, f.Invitation)
	if err != nil && f.Invitation != "" {
		return p.offerWaysIn(v, f.Invitation, err)
	}
	if err = p.renewTicket(v, to, err); err != nil {
		v.Form.Set("again", "1") // so that the provider lets them choose another account
		return p.askToSignIn(v, to, err)
	}
	// A provider may have signed them in without a click, so a service login still waits for one.
	result.Fresh = result.Fresh && to.ticketID == ""
	return p.proceed(v, to, result)
}

func (p *Portal) backChannelLogout(v *web.Visit) error {
	provider := p.providers.Named(v.PathValue("provider"))
	if provider == nil {
		return refusal.NotFound("There is no provider %.64q.", v.PathValue("provider"))
	}
	logout, err := provider.ReadLogout(v.Context(), v.PostFormValue("logout_token"))
	if err != nil {
		return refusal.New(
			http.StatusBadRequest,
			"The logout token was not accepted.",
		).Because(
			fmt.Errorf("provider %s: %.500s", provider.Name, err.Error()),
		)
	}
	return p.federation.Logout(v.Context(), audit.Actor{Name: "(provider " + provider.Name + ")", Address: v.Address}, provider, logout)
}
