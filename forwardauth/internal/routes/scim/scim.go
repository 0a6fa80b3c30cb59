// Package scim serves SCIM 2.0 (RFC 7643 and 7644), by which a provider keeps its accounts
// and groups here. elimity-com/scim routes, validates and answers; tidy.go first turns
// what real providers send into what it takes. What a token may do is decided by
// [federation.Provisioner], not here.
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

// Path is where it is served, below Postern's URL.
const Path = "/scim/v2"

const (
	mediaType = "application/scim+json"
	maxPage   = 200
)

type service struct {
	url          string
	provisioning *federation.Provisioning
	user, group  schema.Schema
}

// Mount adds the routes, unless provisioning is nil.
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

// call is one request of one provider.
type call struct {
	visit       *web.Visit
	provisioner *federation.Provisioner
	wanted      selection
	filter      string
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
	request, err := c.tidy(types)
	if err != nil {
		return err
	}
	server, err := protocol.NewServer(&protocol.ServerArgs{ResourceTypes: types, ServiceProviderConfig: &protocol.ServiceProviderConfig{
		MaxResults: maxPage, SupportFiltering: true, SupportPatch: true,
		AuthenticationSchemes: []protocol.AuthenticationScheme{{
			Type: protocol.AuthenticationTypeOauthBearerToken, Name: "Bearer token", Description: `The provider's "scim_token".`, Primary: true,
		}},
	}}, protocol.WithBaseURL(s.url))
	if err != nil {
		return err
	}
	server.ServeHTTP(v.W, request)
	return nil
}

// mistake is the cause of a refusal for which SCIM has a word.
type mistake scimerrors.ScimType

func (m mistake) Error() string { return string(m) }

func refuse(kind scimerrors.ScimType, format string, args ...any) error {
	return refusal.New(http.StatusBadRequest, format, args...).Because(mistake(kind))
}

// errorFor logs an error, and puts in SCIM's form what may be told of it.
func errorFor(v *web.Visit, err error) scimerrors.ScimError {
	refused, id := v.Refuse(err)
	failure := scimerrors.ScimError{Status: refused.Status, Detail: refused.Message}
	kind, named := errors.AsType[mistake](err)
	switch {
	case named:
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

// fail is errorFor within the library, which knows no 503.
func (c *call) fail(err error) error {
	if err == nil {
		return nil
	}
	failure := errorFor(c.visit, err)
	failure.Status = min(failure.Status, http.StatusInternalServerError)
	return failure
}
