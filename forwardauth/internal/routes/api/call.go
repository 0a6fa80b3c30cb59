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

func (c *call) authorize(needed access) (err error) {
	if needed == public {
		return nil
	}
	if c.caller, err = c.identify(needed == callers); err != nil {
		return err
	}
	caller := c.caller
	if needed == callers {
		if !caller.AcceptedAt(identity.IdentityAPI) {
			return errNoCredential
		}
		// These answers tell all that the three scopes release.
		lacks := func(scope string) bool { return !slices.Contains(caller.Scopes, scope) }
		if caller.Kind.IssuedToApp() && caller.UserID != "" && slices.ContainsFunc([]string{"profile", "email", "groups"}, lacks) {
			return refusal.Forbidden("An access token needs the scopes profile, email and groups here.")
		}
		return nil
	}
	if caller.Kind.NeedsOriginCheck() {
		if err := c.CheckOrigin(); err != nil {
			return err
		}
	}
	notAdmin := c.api.sessions.Permit(c.Context(), caller.Credential(), privilege.Administer)
	c.isAdmin = notAdmin == nil
	if needed == admins {
		return notAdmin
	}
	return c.api.sessions.Permit(c.Context(), caller.Credential(), privilege.ManageOwn)
}

// identify takes a token before a cookie: a script that sends one means it.
func (c *call) identify(siteCookies bool) (*identity.Caller, error) {
	offered := false
	for _, value := range identity.Tokens(c.Header) {
		offered = offered || value != ""
		if caller, err := c.resolve(value, siteCookies); caller != nil || err != nil {
			return caller, err
		}
	}
	if offered {
		return nil, errNoCredential
	}
	if err := c.LoadLogin(); err != nil {
		return nil, err
	}
	if c.Login != nil {
		return c.api.describe(c.Login), nil
	}
	if siteCookies {
		for _, spec := range []cookie.Spec{c.api.cookies.Site, c.api.cookies.Shared} {
			caller, err := c.resolve(spec.Get(c.Header), true)
			if err != nil || caller != nil && (!caller.BoundToNet || caller.Network().Contains(c.Address)) {
				return caller, err
			}
		}
	}
	return nil, errNoCredential
}

// resolve returns nils for a value that does not count.
func (c *call) resolve(value string, siteCookies bool) (*identity.Caller, error) {
	if value == "" {
		return nil, nil
	}
	if !c.api.env.View.Trusted() {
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

// Actor is who the audit log names.
func (c *call) Actor() audit.Actor {
	return audit.Actor{Name: c.caller.Headers.Plain(identity.UserHeader), Address: c.Address, Credential: c.caller.Credential()}
}

// ownerID is the user to whom the call is confined, or "" for an admin.
func (c *call) ownerID() string {
	if c.isAdmin {
		return ""
	}
	return c.caller.UserID
}

// merge overlays the body's fields on a value; a list is replaced whole.
func merge[T any](c *call, value *T) error {
	fields := map[string]json.RawMessage{}
	current, err := json.Marshal(value)
	if err == nil {
		err = json.Unmarshal(current, &fields)
	}
	var given map[string]json.RawMessage
	if err == nil && len(c.body) > 0 {
		err = json.Unmarshal(c.body, &given)
	}
	for name, field := range given {
		fields[policy.Fold(name)] = field // as encoding/json matches names
	}
	if err == nil {
		current, err = json.Marshal(fields)
	}
	if err != nil {
		return err
	}
	*value = *new(T)
	return json.Unmarshal(current, value)
}
