package openid

import (
	"net/url"
	"slices"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// An access token is for its app, unless the app asks for other audiences (RFC 8707).
// Those narrow where it counts: whose token it is stays in its client_id.

const maxAudiencesAsked = 10

func invalidTarget(description string) *oidc.Error {
	return &oidc.Error{ErrorType: "invalid_target", Description: description}
}

// askedAudiences reads "resource" and "audience". An app that lists no audiences has
// both passed over, since some clients send one whatever the server is.
func askedAudiences(app *registry.App, form url.Values) ([]string, *oidc.Error) {
	if len(app.Audiences) == 0 {
		return nil, nil
	}
	asked := strings.Fields(strings.Join(slices.Concat(form["resource"], form["audience"]), " "))
	slices.Sort(asked)
	asked = slices.Compact(asked)
	switch {
	case len(asked) > maxAudiencesAsked:
		return nil, invalidTarget("too many audiences are asked for at once")
	case len(app.Addressable(asked)) < len(asked):
		return nil, invalidTarget("the resource or audience is not among the app's audiences")
	}
	return asked, nil
}

// standingAudiences returns those of a grant's audiences that its app still has.
func standingAudiences(app *registry.App, granted []string) []string {
	if len(granted) == 0 {
		return []string{app.Name}
	}
	return app.Addressable(granted)
}

// narrowAudiences returns the audiences of one token: those of its grant, or as few of them as the form asks for.
func narrowAudiences(app *registry.App, granted []string, form url.Values) ([]string, error) {
	standing := standingAudiences(app, granted)
	asked, fault := askedAudiences(app, form)
	switch {
	case fault != nil:
		return nil, fault
	case len(standing) == 0:
		return nil, invalidGrant("the app no longer has the audiences that were granted")
	case len(asked) == 0:
		return standing, nil
	case slices.ContainsFunc(asked, func(audience string) bool { return !slices.Contains(standing, audience) }):
		return nil, invalidTarget("the resource or audience is not among those that were granted")
	default:
		return asked, nil
	}
}

// aim is narrowAudiences for a grant's first token. A code that names no audience takes the form's.
func (code *authCode) aim(app *registry.App, form url.Values) ([]string, error) {
	if len(code.Audiences) == 0 {
		code.Audiences, _ = askedAudiences(app, form) // a fault shows again below
	}
	return narrowAudiences(app, code.Audiences, form)
}
