package portal

import (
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
	// maxFlowCookie limits the size of one flow cookie, because browsers store at most 4 KB per cookie.
	maxFlowCookie = 3900
	// maxFlowCookies limits the size of all flow cookies together, because nginx accepts a Cookie header of at most 8 KB.
	maxFlowCookies = 4500
)

// flow is the state of one login at a provider. Each flow is sealed in a cookie of its own, so logins in two tabs do not
// interfere, and anonymous visitors cannot make the server store anything.
type flow struct {
	State    string `json:"s"`
	Provider string `json:"p"`
	// ReturnQuery is the query that says where to go after the login, without the URL. Escaping would make the URL longer.
	ReturnQuery string `json:"t"`
	URL         string `json:"u"`
	Expires     int64  `json:"x"`
	// Again, Consent and OmitScopes are the options of [connector.Flow].
	Again      bool `json:"a,omitempty"`
	Consent    bool `json:"c,omitempty"`
	OmitScopes int  `json:"o,omitempty"`
	// Done means that the provider's response has been exchanged already.
	Done bool `json:"d,omitempty"`
	// Invitation is the secret of the invitation that this login accepts, or empty.
	Invitation string `json:"i,omitempty"`
}

// connectorFlow derives the nonce and the PKCE verifier from the state, which keeps the cookie small.
func (p *Portal) connectorFlow(f flow) connector.Flow {
	return connector.Flow{
		State:          f.State,
		Nonce:          p.sealer.MAC(noncePurpose, f.State),
		Verifier:       p.sealer.MAC(pkcePurpose, f.State),
		Reauthenticate: f.Again,
		Consent:        f.Consent,
		OmitScopes:     f.OmitScopes,
	}
}

func (p *Portal) flowCookie(state string) cookie.Spec {
	spec := p.cookies.Flow
	spec.Name += token.ShortHash(state)[:8]
	return spec
}

// saveFlow sets the flow's cookie, and clears the cookies of older flows if together they would be too large.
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
	spec := p.flowCookie(f.State)
	size := len(sealed)
	// Browsers send the oldest cookie first, so going backwards keeps the newest.
	for _, other := range slices.Backward(v.Cookies()) {
		if !strings.HasPrefix(other.Name, p.cookies.Flow.Name) || other.Name == spec.Name {
			continue
		}
		size += len(other.Name) + len(other.Value)
		if size > maxFlowCookies {
			stale := spec
			stale.Name = other.Name
			stale.Clear(v.W)
		}
	}
	spec.Set(v.W, sealed, flowLifetime)
	return nil
}

// loadFlow returns the unexpired flow that this browser started at a provider with a state, if there is one.
func (p *Portal) loadFlow(v *web.Visit, provider *connector.Provider, state string) (flow, bool) {
	var f flow
	if err := p.sealer.Open(flowPurpose, p.flowCookie(state).Get(v.Header), &f); err != nil {
		return flow{}, false
	}
	if !token.Equal(f.State, state) || f.Provider != provider.Name || p.env.Now().Unix() >= f.Expires {
		return flow{}, false
	}
	return f, true
}

// providerOrTicket handles /login/{id}, where the id is either the name of a provider or the ticket of a service login.
func (p *Portal) providerOrTicket(v *web.Visit) error {
	provider := p.providers.Named(v.PathValue("id"))
	if provider == nil {
		return p.showTicket(v)
	}
	start := p.withDestination(func(v *web.Visit, to *destination) error {
		return p.startProvider(v, to, provider)
	})
	return start(v)
}

func (p *Portal) startProvider(v *web.Visit, to *destination, provider *connector.Provider) error {
	withoutURL := to.LoginParams
	withoutURL.URL = ""
	appChecksLoginAge := to.auth != nil && to.auth.LimitsLoginAge()
	return p.sendToProvider(v, provider, "", flow{
		Provider:    provider.Name,
		ReturnQuery: withoutURL.Query().Encode(),
		URL:         to.forCookie().URL,
		Again:       v.Checked("again") || appChecksLoginAge,
	})
}

// sendToProvider starts a round trip to a provider. On a second round trip, hint names the person from the first.
func (p *Portal) sendToProvider(v *web.Visit, provider *connector.Provider, hint string, f flow) error {
	if f.State != "" {
		p.flowCookie(f.State).Clear(v.W)
	}
	f.State = token.Random()
	f.Expires = p.env.Now().Add(flowLifetime).Unix()
	address, err := provider.LoginURL(v.Context(), p.connectorFlow(f), hint)
	if err != nil {
		return providerFailed(provider, err)
	}
	if err := p.saveFlow(v, f); err != nil {
		return err
	}
	return web.Redirect(address)
}

// providerFailed turns a connector's error into a refusal for the visitor, unless it is one already.
func providerFailed(provider *connector.Provider, cause error) error {
	if refusal.As(cause) != nil {
		return cause
	}
	failed := refusal.New(
		http.StatusBadGateway,
		"Signing in with %s did not work: it could not be reached, or its answer could not be accepted. Try again in a moment.",
		provider.Label,
	)
	return failed.Because(fmt.Errorf("provider %s: %w", provider.Name, cause))
}

// providerCallback handles the GET request with which a provider returns the browser.
func (p *Portal) providerCallback(v *web.Visit) error {
	provider := p.providers.Named(v.PathValue("provider"))
	if provider == nil {
		return refusal.NotFound("There is no provider %.64q.", v.PathValue("provider"))
	}
	if _, mustPost := provider.Connector.(connector.FormPostCallback); mustPost {
		return refusal.Invalid("%s must post its answer to this address. Start again at the page that you wanted.", provider.Label)
	}
	return p.finishProvider(v, provider, v.Form.Get("state"))
}

// finishProvider handles the provider's response in v.Form, if this browser started a flow with this state.
func (p *Portal) finishProvider(v *web.Visit, provider *connector.Provider, state string) error {
	f, found := p.loadFlow(v, provider, state)
	if !found && v.Login != nil {
		// A signed-in person has used the back button long after the login.
		return v.To("/")
	}
	if !found {
		return refusal.Invalid("This login began too long ago or in another browser, or this browser did not keep its cookie. " +
			"Start again at the page that you wanted.")
	}
	// Postern encoded this query itself, so it is well formed.
	query, _ := url.ParseQuery(f.ReturnQuery)
	query.Set("url", f.URL)
	to, err := p.destination(v, gate.ParseLoginParams(query))
	if err != nil {
		return err
	}
	if f.Done {
		// The person has used the back button. A provider would treat a second use of its code as a sign of theft.
		return v.To(to.link("/login"))
	}
	if v.Form.Has("error") {
		return p.handleProviderError(v, provider, f)
	}

	profile, tokens, err := provider.Exchange(v.Context(), v.Form, p.connectorFlow(f))
	if err != nil {
		p.env.Metrics.Logins.WithLabelValues("provider", "error").Inc()
		return providerFailed(provider, err)
	}
	retrier, canRetry := provider.Connector.(connector.LoginRetrier)
	if tokens == nil && canRetry && retrier.ConsentMayHelp(p.connectorFlow(f)) {
		needed, err := p.federation.NeedsToken(v.Context(), provider, profile)
		if err != nil {
			return err
		}
		if needed {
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
		return p.renderInvitation(v, f.Invitation, err)
	}
	err = p.renewTicket(v, to, err)
	if err != nil {
		// On the next attempt, the provider should let the person choose another account.
		v.Form.Set("again", "1")
		return p.askToSignIn(v, to, err)
	}
	// A provider may sign a person in without any click, so a service login must still ask for confirmation.
	if to.ticketID != "" {
		result.Fresh = false
	}
	return p.proceed(v, to, result)
}

// handleProviderError handles an OAuth error response. If the provider refused a scope, it tries again with fewer.
func (p *Portal) handleProviderError(v *web.Visit, provider *connector.Provider, f flow) error {
	code := v.Form.Get("error")
	retrier, canRetry := provider.Connector.(connector.LoginRetrier)
	if code == "invalid_scope" && canRetry && retrier.CanOmitMoreScopes(p.connectorFlow(f)) {
		p.env.Log.Warn(
			`a provider refused a scope that it lists, and is asked for fewer: drop it with "scopes", as in [-groups]`,
			zap.String("provider", provider.Name),
		)
		f.OmitScopes++
		return p.sendToProvider(v, provider, "", f)
	}
	cause := fmt.Errorf("provider %s: %.500q", provider.Name, v.Form.Get("error_description"))
	return refusal.New(http.StatusForbidden, "%s did not sign you in. It said: %s", provider.Label, plaintext.Clean(code, 80)).Because(cause)
}

// backChannelLogout handles a provider's notice that a person has signed out there.
func (p *Portal) backChannelLogout(v *web.Visit) error {
	provider := p.providers.Named(v.PathValue("provider"))
	if provider == nil {
		return refusal.NotFound("There is no provider %.64q.", v.PathValue("provider"))
	}
	logout, err := provider.ReadLogout(v.Context(), v.PostFormValue("logout_token"))
	if err != nil {
		cause := fmt.Errorf("provider %s: %.500s", provider.Name, err.Error())
		return refusal.New(http.StatusBadRequest, "The logout token was not accepted.").Because(cause)
	}
	actor := audit.Actor{Name: "(provider " + provider.Name + ")", Address: v.Address}
	return p.federation.Logout(v.Context(), actor, provider, logout)
}
