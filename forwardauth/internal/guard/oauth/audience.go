package oauth

import (
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// The audience of an access token is its app, unless the app requests other audiences
// (RFC 8707). Audiences only restrict where a token is accepted. Its client_id claim
// still names the app that it was issued to.

const maxRequestedAudiences = 10

// requestedAudiences reads the parameters "resource" and "audience". Both are ignored for
// an app that has no audiences configured, because some clients send them to every server.
func requestedAudiences(app *registry.App, form url.Values) ([]string, *Error) {
	if len(app.Audiences) == 0 {
		return nil, nil
	}
	values := slices.Concat(form["resource"], form["audience"])
	requested := strings.Fields(strings.Join(values, " "))
	slices.Sort(requested)
	requested = slices.Compact(requested)
	if len(requested) > maxRequestedAudiences {
		return nil, invalidTarget("too many audiences are asked for at once")
	}
	if len(app.AllowedAudiences(requested)) < len(requested) {
		return nil, invalidTarget("the resource or audience is not among the app's audiences")
	}
	return requested, nil
}

// currentAudiences returns those of a grant's audiences that are still configured for its app.
func currentAudiences(app *registry.App, granted []string) []string {
	if len(granted) == 0 {
		return []string{app.Name}
	}
	return app.AllowedAudiences(granted)
}

// narrowAudiences returns the audiences of one token: all those of its grant, or the subset that the form requests.
func narrowAudiences(app *registry.App, granted []string, form url.Values) ([]string, error) {
	requested, invalid := requestedAudiences(app, form)
	if invalid != nil {
		return nil, invalid
	}
	current := currentAudiences(app, granted)
	if len(current) == 0 {
		return nil, invalidGrant("the app no longer has the audiences that were granted")
	}
	if len(requested) == 0 {
		return current, nil
	}
	for _, audience := range requested {
		if !slices.Contains(current, audience) {
			return nil, invalidTarget("the resource or audience is not among those that were granted")
		}
	}
	return requested, nil
}
