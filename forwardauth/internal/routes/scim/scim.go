// Package scim serves SCIM 2.0 (RFC 7643 and RFC 7644), which an identity provider
// uses to create, update and remove its users and groups in Postern.
//
// Start at [Mount]. A request is authenticated and then normalized (normalize.go),
// because real providers send requests that the library elimity-com/scim would refuse.
// The library routes and validates the request, and calls the handlers in users.go and
// groups.go. [federation.Provisioner] decides what a provider may change.
package scim

import (
	"errors"
	"net/http"
	"strings"

	protocol "github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/elimity-com/scim/optional"
	"github.com/elimity-com/scim/schema"

	"github.com/postern/postern/forwardauth/internal/accounts/federation"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// Path is the base path of the SCIM endpoints, relative to Postern's URL.
const Path = "/scim/v2"

const (
	mediaType = "application/scim+json"
	maxPage   = 200
)

type service struct {
	url          string
	provisioning *federation.Provisioning
	user         schema.Schema
	group        schema.Schema
}

// Mount adds the SCIM endpoints. It does nothing if provisioning is nil.
func Mount(router *web.Router, env *core.Env, provisioning *federation.Provisioning) {
	if provisioning == nil {
		return
	}
	s := &service{url: env.Settings.URL + Path, provisioning: provisioning, user: userSchema(), group: groupSchema()}
	handler := func(v *web.Visit) error {
		if err := s.serve(v); err != nil {
			failure := errorFor(v, err)
			v.Send(failure.Status, mediaType, failure)
		}
		return nil
	}
	router.Program(Path, handler)
	router.Program(Path+"/", handler)
}

// call holds the state of one authenticated request.
type call struct {
	visit       *web.Visit
	provisioner *federation.Provisioner
	selection   selection // the attributes to return
	filter      string    // the query parameter, which the library never sees
}

func (s *service) serve(v *web.Visit) error {
	scheme, secret, _ := strings.Cut(v.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return refusal.New(http.StatusUnauthorized, `Send the provider's "scim_token" as "Authorization: Bearer TOKEN".`)
	}
	provisioner, err := s.provisioning.Open(v.Context(), v.Address, strings.TrimSpace(secret))
	if err != nil {
		return err
	}
	c := &call{visit: v, provisioner: provisioner}
	types := []protocol.ResourceType{
		{ID: optional.NewString("User"), Name: "User", Endpoint: "/Users", Schema: s.user, Handler: users{call: c}},
		{ID: optional.NewString("Group"), Name: "Group", Endpoint: "/Groups", Schema: s.group, Handler: groups{call: c}},
	}
	request, err := c.normalize(types)
	if err != nil {
		return err
	}
	args := &protocol.ServerArgs{ResourceTypes: types, ServiceProviderConfig: serviceProviderConfig()}
	server, err := protocol.NewServer(args, protocol.WithBaseURL(s.url))
	if err != nil {
		return err
	}
	server.ServeHTTP(v.W, request)
	return nil
}

func serviceProviderConfig() *protocol.ServiceProviderConfig {
	return &protocol.ServiceProviderConfig{
		MaxResults:       maxPage,
		SupportFiltering: true,
		SupportPatch:     true,
		AuthenticationSchemes: []protocol.AuthenticationScheme{{
			Type:        protocol.AuthenticationTypeOauthBearerToken,
			Name:        "Bearer token",
			Description: `The provider's "scim_token".`,
			Primary:     true,
		}},
	}
}

// errorType is the scimType of a refusal (RFC 7644, section 3.12). It is attached as the refusal's cause.
type errorType scimerrors.ScimType

func (t errorType) Error() string { return string(t) }

func refuse(kind scimerrors.ScimType, format string, args ...any) error {
	return refusal.New(http.StatusBadRequest, format, args...).Because(errorType(kind))
}

// errorFor logs an error, and returns a SCIM error with the part that the provider may see.
func errorFor(v *web.Visit, err error) scimerrors.ScimError {
	refused, id := v.Refuse(err)
	failure := scimerrors.ScimError{Status: refused.Status, Detail: refused.Message}
	kind, hasType := errors.AsType[errorType](err)
	switch {
	case hasType:
		failure.ScimType = scimerrors.ScimType(kind)
	case refused.Status == http.StatusBadRequest:
		failure.ScimType = scimerrors.ScimTypeInvalidValue
	case refused.Status == http.StatusConflict && refused.Cause == nil:
		failure.ScimType = scimerrors.ScimTypeUniqueness
	case refused.Status == http.StatusUnauthorized:
		v.W.Header().Set("WWW-Authenticate", `Bearer realm="postern"`)
	case refused.Status == http.StatusServiceUnavailable:
		failure.Detail += " The log has the id " + id + "."
	}
	return failure
}

// libraryError converts a handler's error for the library, which supports no status above 500. It returns nil for nil.
func (c *call) libraryError(err error) error {
	if err == nil {
		return nil
	}
	failure := errorFor(c.visit, err)
	failure.Status = min(failure.Status, http.StatusInternalServerError)
	return failure
}
