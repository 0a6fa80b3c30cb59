package oauth

import (
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// TokenLifetime is the longest lifetime of an access token or an ID token.
const TokenLifetime = 15 * time.Minute

// TokenResponse is a successful response of the token endpoint.
type TokenResponse struct {
	AccessToken  string `json:"access_token"`
	TokenType    string `json:"token_type"`
	RefreshToken string `json:"refresh_token,omitempty"`
	ExpiresIn    int64  `json:"expires_in,omitempty"`
	IDToken      string `json:"id_token,omitempty"`
	// Scope is sent even when it is empty. Omitting it would mean that every requested scope was granted.
	Scope string `json:"scope"`
}

func newTokenResponse(accessToken string, claims token.Standard) *TokenResponse {
	return &TokenResponse{
		AccessToken: accessToken,
		TokenType:   oidc.BearerToken,
		ExpiresIn:   max(claims.Expires-claims.IssuedAt, 0),
	}
}

// authorization is what one token response is made from. Its scopes and audiences may be fewer than the grant's.
type authorization struct {
	grant     *store.Grant
	login     *session.Login
	scopes    []string
	audiences []string
	nonce     string
}

// mintTokens signs the access token for a user's grant, and adds a refresh token and an ID token where they apply.
func (s *Server) mintTokens(app *registry.App, authorized *authorization) (*TokenResponse, error) {
	grant := authorized.grant
	login := authorized.login
	if grant.Client().IsMCP() {
		return s.mintMCPTokens(grant, login)
	}
	now := s.env.Now()
	scopes := app.GrantableTo(s.sessions.Subject(login), authorized.scopes)
	standard := token.NewStandard(grant.Subject, app.Name, now, login.TokenExpiry(grant, now, TokenLifetime))
	response, err := s.mintAccessToken(app, scopes, token.AccessClaims{Standard: standard, Grant: grant.ID, Audiences: authorized.audiences})
	if err != nil {
		return nil, err
	}
	if slices.Contains(app.Grants, config.GrantRefresh) {
		response.RefreshToken = s.sessions.RefreshToken(grant)
	}
	if !slices.Contains(scopes, oidc.ScopeOpenID) {
		return response, nil
	}
	response.IDToken, err = s.keys.Ring().Sign(token.ID, app.SigningAlg, &idClaims{
		Standard:  standard,
		SessionID: login.SID(),
		AuthTime:  login.AuthenticatedAt.Unix(),
		Methods:   login.Methods,
		Nonce:     authorized.nonce,
		user:      s.userClaims(app, login.User, scopes),
	})
	if err != nil {
		return nil, err
	}
	return response, nil
}

func (s *Server) mintAccessToken(app *registry.App, scopes []string, claims token.AccessClaims) (*TokenResponse, error) {
	claims.ID = token.Random()
	claims.ClientID = app.Name
	claims.Scope = strings.Join(scopes, " ")
	if len(claims.Audiences) == 0 {
		claims.Audiences = token.Audiences{app.Name}
	}
	signed, err := s.keys.Ring().Sign(token.Access, app.SigningAlg, &claims)
	if err != nil {
		return nil, err
	}
	response := newTokenResponse(signed, claims.Standard)
	response.Scope = claims.Scope
	return response, nil
}

// PublicKeys returns the keys that clients verify tokens with.
func (s *Server) PublicKeys() jose.JSONWebKeySet {
	var set jose.JSONWebKeySet
	for _, key := range s.keys.Ring().ValidKeys(s.env.Now()) {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key.Public, KeyID: key.ID, Algorithm: key.Alg, Use: "sig"})
	}
	// RS256 sorts before ES256, because the simplest clients use the first key and support only RS256.
	slices.SortStableFunc(set.Keys, func(a, b jose.JSONWebKey) int { return strings.Compare(b.Algorithm, a.Algorithm) })
	return set
}
