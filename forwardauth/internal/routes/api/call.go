package api

import (
	"encoding/json"
	"net/http"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/validity"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

var errNoCredential = refusal.New(http.StatusUnauthorized, "Send a valid API token or X-Token, as a bearer token or in X-Postern-Token.")

// call is one request to the API.
type call struct {
	*web.Visit
	api     *API
	caller  *identity.Caller
	isAdmin bool
	dryRun  bool
	body    []byte
}

// authorize identifies the caller, and refuses one who lacks the access that an endpoint needs.
func (c *call) authorize(needed access) error {
	switch needed {
	case public:
		return nil
	case callers:
		return c.authorizeAnyCaller()
	case admins, owners:
		return c.authorizeManagement(needed)
	default:
		return errNoCredential
	}
}

func (c *call) authorizeAnyCaller() error {
	caller, err := c.identify(true)
	if err != nil {
		return err
	}
	if !caller.AcceptedAt(identity.IdentityAPI) {
		return errNoCredential
	}
	// These endpoints reveal all the claims that the three scopes release.
	lacks := func(scope string) bool { return !slices.Contains(caller.Scopes, scope) }
	if caller.Kind.IssuedToApp() && caller.UserID != "" && slices.ContainsFunc([]string{"profile", "email", "groups"}, lacks) {
		return refusal.Forbidden("An access token needs the scopes profile, email and groups here.")
	}
	c.caller = caller
	return nil
}

func (c *call) authorizeManagement(needed access) error {
	caller, err := c.identify(false)
	if err != nil {
		return err
	}
	if caller.Kind.NeedsOriginCheck() {
		if err := c.CheckOrigin(); err != nil {
			return err
		}
	}
	c.caller = caller
	notAdmin := c.api.sessions.Permit(c.Context(), caller.Credential(), privilege.Administer)
	c.isAdmin = notAdmin == nil
	if needed == owners {
		return c.api.sessions.Permit(c.Context(), caller.Credential(), privilege.ManageOwn)
	}
	return notAdmin
}

// identify finds the caller. If the request has a token, cookies are ignored even if that token is invalid.
func (c *call) identify(siteCookies bool) (*identity.Caller, error) {
	hasToken := false
	for _, value := range identity.Tokens(c.Header) {
		hasToken = hasToken || value != ""
		caller, err := c.resolve(value, siteCookies)
		if err != nil {
			return nil, err
		}
		if caller != nil {
			return caller, nil
		}
	}
	if hasToken {
		return nil, errNoCredential
	}
	if err := c.LoadLogin(); err != nil {
		return nil, err
	}
	if c.Login != nil {
		return c.api.describe(c.Login), nil
	}
	if siteCookies {
		return c.identifyBySiteCookie()
	}
	return nil, errNoCredential
}

func (c *call) identifyBySiteCookie() (*identity.Caller, error) {
	for _, spec := range []cookie.Spec{c.api.cookies.Site, c.api.cookies.Shared} {
		caller, err := c.resolve(spec.Get(c.Header), true)
		if err != nil {
			return nil, err
		}
		if caller != nil && (!caller.BoundToNetwork || caller.Network().Contains(c.Address)) {
			return caller, nil
		}
	}
	return nil, errNoCredential
}

// resolve returns the caller whom a token or a cookie value identifies. For an invalid value it returns nil and no error.
func (c *call) resolve(value string, siteCookies bool) (*identity.Caller, error) {
	if value == "" {
		return nil, nil
	}
	if !c.api.env.View.IsFresh() {
		return nil, validity.ErrStale
	}
	channel := identity.AsToken
	if siteCookies && token.KindOf(value) == token.Site {
		channel = identity.InCookie
	}
	caller, err := c.api.callers.Resolve(c.Context(), channel, value, c.api.env.Now())
	if identity.IsRefused(err) {
		return nil, nil
	}
	return caller, err
}

// Actor returns the caller as the audit log names them.
func (c *call) Actor() audit.Actor {
	return audit.Actor{Name: c.caller.Headers.Plain(identity.UserHeader), Address: c.Address, Credential: c.caller.Credential()}
}

// ownerID returns the id of the user to whose records the call is confined, or "" for an admin.
func (c *call) ownerID() string {
	if c.isAdmin {
		return ""
	}
	return c.caller.UserID
}

// merge overlays the top-level fields of the request's body on a value. A list or an object is replaced as a whole.
func merge[T any](c *call, value *T) error {
	current, err := json.Marshal(value)
	if err != nil {
		return err
	}
	fields := map[string]json.RawMessage{}
	if err := json.Unmarshal(current, &fields); err != nil {
		return err
	}
	var given map[string]json.RawMessage
	if len(c.body) > 0 {
		if err := json.Unmarshal(c.body, &given); err != nil {
			return err
		}
	}
	for name, field := range given {
		fields[policy.Fold(name)] = field // encoding/json ignores the case of names too
	}
	merged, err := json.Marshal(fields)
	if err != nil {
		return err
	}
	var blank T
	*value = blank
	return json.Unmarshal(merged, value)
}
