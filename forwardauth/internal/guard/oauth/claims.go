package oauth

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Claims describe a user to an app, in an ID token or a user info response.
type Claims map[string]any

// set omits a claim whose value is the empty string, as OpenID Connect recommends.
func (c Claims) set(name string, value any) {
	if value == "" {
		delete(c, name)
		return
	}
	c[name] = value
}

// idClaims is the payload of an ID token.
type idClaims struct {
	token.Standard
	SessionID string   `json:"sid"`
	AuthTime  int64    `json:"auth_time"`
	Methods   []string `json:"amr"`
	Nonce     string   `json:"nonce,omitempty"`
	user      Claims
}

// MarshalJSON merges the user's claims with the token's own, which take precedence.
func (c *idClaims) MarshalJSON() ([]byte, error) {
	type withoutMethods idClaims
	encoded, err := json.Marshal((*withoutMethods)(c))
	if err != nil {
		return nil, err
	}
	merged := maps.Clone(c.user)
	if err := json.Unmarshal(encoded, &merged); err != nil {
		return nil, err
	}
	return json.Marshal(merged)
}

// subjectClaim returns the value of "sub" for a user at an app.
func subjectClaim(app *registry.App, user *store.User) string {
	if app.Subject == "username" {
		return user.Name
	}
	return user.ID
}

// userClaims returns the claims that the scopes release, and the app's custom claims.
// A custom claim needs no scope, and replaces a standard claim of the same name.
func (s *Server) userClaims(app *registry.App, user *store.User, scopes []string) Claims {
	claims := Claims{}
	subject := s.env.Snapshot().Subject(user)
	if slices.Contains(scopes, "profile") {
		claims["name"] = cmp.Or(user.DisplayName, user.Name)
		claims["preferred_username"] = user.Name
		// These come from an identity provider. Once the account has a password, no
		// provider updates them and nobody can edit them, so they are withheld.
		if !user.SignIn.Password {
			claims.set("given_name", user.GivenName)
			claims.set("family_name", user.FamilyName)
			claims.set("picture", user.Picture)
		}
	}
	if slices.Contains(scopes, "email") && user.Email != "" {
		claims["email"] = user.Email
		claims["email_verified"] = true
	}
	if slices.Contains(scopes, "groups") {
		claims["groups"] = subject.Groups
		claims["orgs"] = subject.Orgs
		claims["roles"] = subject.Roles
	}
	if slices.Contains(scopes, "roles") {
		claims["roles"] = subject.Roles
	}
	for _, claim := range app.CustomClaims() {
		claims.set(claim.Name, customClaimValue(claim, user, &subject))
	}
	return claims
}

func customClaimValue(claim config.AppClaim, user *store.User, subject *policy.Subject) any {
	if claim.Rule != nil {
		return claim.Rule.Match(&policy.Request{Who: subject}) != ""
	}
	switch claim.Field {
	case policy.UserField:
		return user.Name
	case policy.IDField:
		return user.ID
	case policy.EmailField:
		return user.Email
	case policy.NameField:
		return cmp.Or(user.DisplayName, user.Name)
	case policy.GroupsField:
		return subject.Groups
	case policy.RolesField:
		// As in the identity headers, only global roles are listed. A scoped role contains "@".
		return slices.DeleteFunc(slices.Clone(subject.Roles), func(role string) bool { return strings.Contains(role, "@") })
	default:
		return ""
	}
}
