package api

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

const (
	maxCases              = 100
	maxPermissionsPerCase = 100
)

type checkRequest struct {
	Cases []policy.Case `json:"cases"`
	// Group and Org apply to each case that names neither.
	Group string `json:"group,omitempty"`
	Org   string `json:"org,omitempty"`
}

type validateRequest struct {
	Token string `json:"token,omitempty"`
}

// validation describes a valid credential. The service that asked must still check
// that Audience or Hosts names it, and that Network contains its client's address.
type validation struct {
	policy.Identity
	Kind         string    `json:"kind"`
	Audience     string    `json:"audience"`
	Hosts        []string  `json:"hosts,omitempty"`
	Network      string    `json:"network,omitempty"`
	SecondFactor bool      `json:"second_factor"`
	ExpiresAt    time.Time `json:"expires_at,omitzero"`
}

func (a *API) callerEndpoints() []endpoint {
	return []endpoint{
		{route: "GET /api/me", summary: "The caller's identity, roles and permissions", access: callers, handler: get(a.me)},
		{route: "POST /api/check", summary: "Try ordered cases against the caller", access: callers, handler: with(a.check)},
		{
			route: "GET /api/validate", summary: "Check the API token, X-Token or site cookie value sent as a token", access: public,
			handler: get(func(c *call) (validation, error) { return a.validate(c, validateRequest{}) }),
		},
		{
			route:   "POST /api/validate",
			summary: "Check an API token, an X-Token or a site cookie's value",
			access:  public,
			handler: with(a.validate),
		},
	}
}

func (a *API) me(c *call) (*policy.Identity, error) {
	return c.caller.Identity(a.env.Snapshot().Roles), nil
}

func (a *API) check(c *call, request checkRequest) (policy.Result, error) {
	if len(request.Cases) == 0 || len(request.Cases) > maxCases {
		return policy.Result{}, refusal.Invalid(`Send "cases", a list of 1 to %d.`, maxCases)
	}
	// A null decodes to the empty case, which would admit everyone who is signed in.
	var sent struct{ Cases []*struct{} }
	if json.Unmarshal(c.body, &sent) != nil || slices.Contains(sent.Cases, nil) {
		return policy.Result{}, refusal.Invalid(`A case is null. To pass over one, send {"skip": true}.`)
	}
	snapshot := a.env.Snapshot()
	for i := range request.Cases {
		one := &request.Cases[i]
		if one.Group == "" && one.Org == "" {
			one.Group = request.Group
			one.Org = request.Org
		}
		if len(one.Permissions) > maxPermissionsPerCase {
			return policy.Result{}, refusal.Invalid("Case %d names more than %d permissions.", i, maxPermissionsPerCase)
		}
		for _, permission := range one.Permissions {
			if err := snapshot.Catalogue.Check(permission); err != nil {
				return policy.Result{}, refusal.Invalid("Case %d, permission %.256q: %v.", i, permission, err)
			}
		}
	}
	if c.caller.OwesFactor() { // such a caller does not even meet the empty case
		return policy.Result{Case: -1}, nil
	}
	return c.caller.Identity(snapshot.Roles).Evaluate(request.Cases...), nil
}

func (a *API) validate(c *call, request validateRequest) (validation, error) {
	sent := identity.Tokens(c.Header)
	caller, err := c.resolve(cmp.Or(request.Token, cmp.Or(sent[:]...)), true)
	if err != nil {
		return validation{}, err
	}
	if caller == nil || !caller.AcceptedAt(identity.ValidateAPI) {
		return validation{}, refusal.New(http.StatusUnauthorized, "That is not a valid API token, X-Token or site cookie.")
	}
	answer := validation{
		Identity:     *caller.Identity(a.env.Snapshot().Roles),
		Kind:         caller.Kind.String(),
		Audience:     caller.Audience,
		Hosts:        caller.Hosts,
		SecondFactor: caller.SecondFactor,
	}
	if caller.BoundToNetwork {
		answer.Network = caller.Network().String()
	}
	if caller.Expires != 0 {
		answer.ExpiresAt = time.Unix(caller.Expires, 0).UTC()
	}
	return answer, nil
}
