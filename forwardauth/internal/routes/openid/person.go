package openid

import (
	"cmp"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// person is what an app is told of someone, in an ID token and in user info alike.
type person map[string]any

// set leaves out what is not known, as OpenID Connect asks.
func (claims person) set(name string, value any) {
	claims[name] = value
	if value == "" {
		delete(claims, name)
	}
}

// describe gives what the scopes release, and over that the app's own claims, which need none.
func (p *Provider) describe(app *registry.App, user *store.User, scopes []string) person {
	claims := person{}
	who := p.env.Snapshot().Subject(user)
	if slices.Contains(scopes, "profile") {
		claims["name"], claims["preferred_username"] = cmp.Or(user.DisplayName, user.Name), user.Name
		// No provider renews these once the account has a password, and nobody could correct them.
		if !user.SignIn.Password {
			claims.set("given_name", user.GivenName)
			claims.set("family_name", user.FamilyName)
			claims.set("picture", user.Picture)
		}
	}
	if slices.Contains(scopes, "email") && user.Email != "" {
		claims["email"], claims["email_verified"] = user.Email, true
	}
	if slices.Contains(scopes, "groups") {
		claims["groups"], claims["orgs"], claims["roles"] = who.Groups, who.Orgs, who.Roles
	}
	if slices.Contains(scopes, "roles") {
		claims["roles"] = who.Roles
	}
	for _, claim := range app.OwnClaims() {
		claims.set(claim.Name, valueOf(claim, user, &who))
	}
	return claims
}

func valueOf(claim config.AppClaim, user *store.User, who *policy.Subject) any {
	if claim.Rule != nil {
		return claim.Rule.Match(&policy.Request{Who: who}) != ""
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
		return who.Groups
	case policy.RolesField: // as in a header, those that hold everywhere
		return slices.DeleteFunc(slices.Clone(who.Roles), func(role string) bool { return strings.Contains(role, "@") })
	}
	return ""
}
