package enginetest

import (
	"encoding/base64"
	"encoding/json"
	"maps"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/postern/postern/forwardauth"
)

func AuthURL(pairs ...string) string {
	query := Form("response_type", "code", "client_id", "grafana", "redirect_uri", CallbackURL, "scope", "openid", "state", "a b&c")
	maps.Copy(query, Form(pairs...))
	return "/auth?" + query.Encode()
}

// AsClient posts to an OAuth endpoint with grafana's Basic authentication.
func (w *World) AsClient(path string, pairs ...string) *Answer {
	w.Helper()
	return w.Browser().Post(path, Form(pairs...), "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("grafana:"+AppSecret)))
}

func (w *World) Exchange(code string, pairs ...string) *Answer {
	w.Helper()
	return w.AsClient("/token", append(pairs, "grant_type", "authorization_code", "code", code, "redirect_uri", CallbackURL)...)
}

func (w *World) Refresh(refreshToken string, pairs ...string) *Answer {
	w.Helper()
	return w.AsClient("/token", append(pairs, "grant_type", "refresh_token", "refresh_token", refreshToken)...)
}

func (w *World) IsActive(value string) bool {
	w.Helper()
	return w.AsClient("/introspect", "token", value).Expect(200).JSON()["active"] == true
}

func (b *Browser) OAuthTokens(scope string) *Answer {
	b.Helper()
	return b.Exchange(b.Open(AuthURL("scope", scope)).Query("code")).Expect(200)
}

// Verified checks a token against the published keys.
func (w *World) Verified(raw string) jwt.MapClaims {
	w.Helper()
	var keys jose.JSONWebKeySet
	Must(w, json.Unmarshal([]byte(w.Browser().Fetch(w.Browser().Fetch("/.well-known/openid-configuration").Field("jwks_uri")).Content), &keys))
	claims := jwt.MapClaims{}
	_, err := jwt.ParseWithClaims(raw, claims, func(t *jwt.Token) (any, error) { return keys.Key(t.Header["kid"].(string))[0].Key, nil },
		jwt.WithValidMethods([]string{"RS256"}), jwt.WithIssuer(LoginURL), jwt.WithAudience("grafana"), jwt.WithTimeFunc(w.Now))
	Must(w, err)
	return claims
}

func MoreApps(c *forwardauth.Config) {
	c.Apps = append(
		c.Apps,
		forwardauth.App{
			Name:         "other",
			Secret:       "other-secret-0123456789",
			URL:          "https://grafana.other.test",
			Allow:        []string{"signed-in"},
			RedirectURIs: []string{CallbackURL},
			Grants:       c.Apps[0].Grants,
		},
		forwardauth.App{Name: "native", Allow: []string{"signed-in"}, RedirectURIs: []string{"http://127.0.0.1/cb", "com.example.app:/cb"}},
	)
}
