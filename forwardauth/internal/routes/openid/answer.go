package openid

import (
	"cmp"
	"maps"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// Answer is a code or an error, on its way to an app's redirect URI.
type Answer struct {
	URI        string
	Parameters map[string]string
	// Post says that the browser must post them, and keep them out of the URL.
	Post bool
}

// Location is where to redirect, unless the answer is to be posted.
func (a *Answer) Location() string { return weburl.AddQuery(a.URI, a.Parameters) }

func (r *AuthRequest) answer(parameters map[string]string) Step {
	parameters["state"], parameters["iss"] = r.query.Get("state"), r.issuer
	maps.DeleteFunc(parameters, func(_, value string) bool { return value == "" })
	return Step{Answer: &Answer{URI: r.query.Get("redirect_uri"), Parameters: parameters, Post: r.mode() == oidc.ResponseModeFormPost}}
}

func (r *AuthRequest) refuse(code, description string) Step {
	return r.forRefusal().answer(map[string]string{"error": code, "error_description": description})
}

// forRefusal takes state and response_mode from a request object, unverified. A
// request that has one is always refused, and its client must be able to read why.
func (r *AuthRequest) forRefusal() *AuthRequest {
	var object struct {
		State string `json:"state"`
		Mode  string `json:"response_mode"`
	}
	if _, err := oidc.ParseToken(r.query.Get("request"), &object); err != nil {
		return r
	}
	opened := *r
	opened.query = maps.Clone(r.query)
	opened.query.Set("state", cmp.Or(r.query.Get("state"), object.State))
	opened.query.Set("response_mode", cmp.Or(r.query.Get("response_mode"), object.Mode))
	return &opened
}

// mode is the response mode asked for, or "" if it cannot be used.
func (r *AuthRequest) mode() oidc.ResponseMode {
	scheme, _, _ := strings.Cut(strings.ToLower(r.query.Get("redirect_uri")), ":")
	mode := oidc.ResponseMode(r.query.Get("response_mode"))
	switch {
	case mode == "" || mode == oidc.ResponseModeQuery:
		return oidc.ResponseModeQuery
	case mode == oidc.ResponseModeFormPost && (scheme == "https" || scheme == "http"): // an app's own scheme takes no body
		return mode
	}
	return ""
}
