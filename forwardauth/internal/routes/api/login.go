package api

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type loginRequest struct {
	Username string `json:"username"`
	Password string `json:"password"`
	// Code is needed by an account that has a second factor.
	Code string `json:"code,omitempty"`
}

type refreshRequest struct {
	RefreshToken string `json:"refresh_token,omitempty"`
}

// tokenPair repeats the headers X-Token and X-Refresh-Token.
type tokenPair struct {
	Token        string `json:"token"`
	RefreshToken string `json:"refresh_token"`
	ExpiresIn    int    `json:"expires_in"`
}

func (a *API) loginEndpoints() []endpoint {
	return []endpoint{
		{route: "POST /api/login", summary: "Sign in, for the headers X-Token and X-Refresh-Token", access: public, handler: with(a.login)},
		{
			route:   "POST /api/refresh",
			summary: "Trade the refresh token, in X-Refresh-Token or the body, for a new pair",
			access:  public,
			handler: with(a.refresh),
		},
	}
}

func (a *API) login(c *call, request loginRequest) (tokenPair, error) {
	// Without this check, any web page could guess passwords from its visitors' addresses, and so evade the rate limits.
	if err := c.CheckOrigin(); err != nil {
		return tokenPair{}, err
	}
	grant, login, err := a.logins.ForAPI(c.Context(), c.Visitor(), request.Username, request.Password, request.Code)
	if err != nil {
		return tokenPair{}, err
	}
	return a.issuePair(c, grant, login)
}

func (a *API) refresh(c *call, request refreshRequest) (tokenPair, error) {
	presented := cmp.Or(request.RefreshToken, c.Header.Get("X-Refresh-Token"))
	grant, login, err := a.sessions.Refresh(c.Context(), store.APIGrant, store.Client{}, presented)
	if errors.Is(err, session.ErrEnded) {
		err = refusal.New(http.StatusUnauthorized, "The refresh token is unknown or was used before, or its session has ended. Sign in again.")
	}
	if err != nil {
		return tokenPair{}, err
	}
	return a.issuePair(c, grant, login)
}

func (a *API) issuePair(c *call, grant *store.Grant, login *session.Login) (tokenPair, error) {
	signed, seconds, err := a.sessions.XToken(grant, login)
	if err != nil {
		return tokenPair{}, err
	}
	pair := tokenPair{Token: signed, RefreshToken: a.sessions.RefreshToken(grant), ExpiresIn: seconds}
	c.W.Header().Set("X-Token", pair.Token)
	c.W.Header().Set("X-Refresh-Token", pair.RefreshToken)
	return pair, nil
}
