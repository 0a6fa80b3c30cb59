package openid

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const logoutEvent = "http://schemas.openid.net/event/backchannel-logout"

type idClaims struct {
	token.Standard
	SessionID string   `json:"sid"`
	AuthTime  int64    `json:"auth_time"`
	Methods   []string `json:"amr"`
	Nonce     string   `json:"nonce,omitempty"`
	person    person
}

// MarshalJSON lays the token's own claims over the person's.
func (c *idClaims) MarshalJSON() ([]byte, error) {
	type own idClaims
	all := maps.Clone(c.person)
	encoded, err := json.Marshal((*own)(c))
	if err == nil {
		err = json.Unmarshal(encoded, &all)
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(all)
}

// tokenAnswer always has a scope: one that lacks it says that all which was asked for is granted.
type tokenAnswer struct {
	*oidc.AccessTokenResponse
	Scope string `json:"scope"`
}

func subject(app *registry.App, user *store.User) string {
	if app.Subject == "username" {
		return user.Name
	}
	return user.ID
}

func (p *Provider) accessToken(app *registry.App, scopes []string, claims token.AccessClaims) (*tokenAnswer, error) {
	claims.ID = token.Random()
	claims.ClientID = app.Name
	claims.Scope = strings.Join(scopes, " ")
	if len(claims.Audiences) == 0 {
		claims.Audiences = token.Audiences{app.Name}
	}
	signed, err := p.keys.Ring().Sign(token.Access, app.SigningAlg, &claims)
	return &tokenAnswer{Scope: claims.Scope, AccessTokenResponse: &oidc.AccessTokenResponse{
		AccessToken: signed, TokenType: oidc.BearerToken, ExpiresIn: uint64(max(claims.Expires-claims.IssuedAt, 0)),
	}}, err
}

func (p *Provider) tokensFor(
	app *registry.App,
	grant *store.Grant,
	login *session.Login,
	scopes []string,
	nonce string,
) (*tokenAnswer, error) {
	if grant.Client().IsMCP() {
		return p.mcpTokens(grant, login)
	}
	now := p.env.Now()
	scopes = app.GrantableTo(p.sessions.Subject(login), scopes)
	standard := token.NewStandard(grant.Subject, app.Name, now, login.TokenExpiry(grant, now, TokenLifetime))
	answer, err := p.accessToken(app, scopes, token.AccessClaims{Standard: standard, Grant: grant.ID, Audiences: grant.Audiences})
	if slices.Contains(app.Grants, config.GrantRefresh) {
		answer.RefreshToken = p.sessions.RefreshToken(grant)
	}
	if err == nil && slices.Contains(scopes, oidc.ScopeOpenID) {
		answer.IDToken, err = p.keys.Ring().Sign(token.ID, app.SigningAlg, &idClaims{
			Standard: standard, person: p.describe(app, login.User, scopes),
			SessionID: login.SID(), AuthTime: login.AuthenticatedAt.Unix(), Methods: login.Methods, Nonce: nonce,
		})
	}
	return answer, err
}

// WriteLogout is the body that tells an app, by the back channel, that a session has ended.
func (p *Provider) WriteLogout(app *registry.App, notice session.LogoutNotice) (mediaType string, body []byte, err error) {
	now := p.env.Now()
	signed, err := p.keys.Ring().Sign(token.Logout, app.SigningAlg, &struct {
		token.Standard
		ID        string              `json:"jti"`
		SessionID string              `json:"sid"`
		Events    map[string]struct{} `json:"events"`
	}{
		Standard: token.NewStandard(notice.Subject, app.Name, now, now.Add(2*time.Minute)),
		ID:       token.Random(), SessionID: notice.SessionID, Events: map[string]struct{}{logoutEvent: {}},
	})
	return "application/x-www-form-urlencoded", []byte("logout_token=" + signed), err
}
