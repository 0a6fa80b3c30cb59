package scim

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	protocol "github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/elimity-com/scim/schema"
	"github.com/scim2/filter-parser/v2"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// The library refuses a whole request for one attribute that it does not know, or for Entra's
// "False", and that request may be the one that switches somebody off. Nor does it say what it
// refused. So each request is put in the plainest form first, and refused here by name.

const (
	patchSchema   = "urn:ietf:params:scim:api:messages:2.0:PatchOp"
	maxOperations = 1000
)

// operation is one step of a PATCH.
type operation struct {
	Op    string `json:"op"`
	Path  string `json:"path"`
	Value any    `json:"value,omitempty"`
}

// tidy returns the request as the library is to see it, and notes what its handlers are not told.
func (c *call) tidy(types []protocol.ResourceType) (*http.Request, error) {
	request := c.visit.Clone(c.visit.Context())
	request.URL.Path = "/v2" + strings.TrimPrefix(request.URL.Path, Path)
	request.URL.RawPath = ""
	// A filter that is dropped would list everyone, and the provider would take the first for its match.
	query, err := url.ParseQuery(request.URL.RawQuery)
	if err != nil {
		return nil, refuse(scimerrors.ScimTypeInvalidSyntax, "The query cannot be read: %.100s.", err)
	}
	if strings.HasSuffix(request.URL.Path, "/.search") {
		return nil, refusal.New(http.StatusNotImplemented, "Search with GET and the parameter filter.")
	}
	c.filter = strings.TrimSpace(query.Get("filter"))
	query.Del("filter")
	request.URL.RawQuery = query.Encode()
	i := slices.IndexFunc(types, func(t protocol.ResourceType) bool {
		return strings.HasPrefix(request.URL.Path+"/", "/v2"+t.Endpoint+"/")
	})
	if i < 0 {
		return request, nil
	}
	s := types[i].Schema
	c.wanted = newSelection(s, query.Get("attributes"), query.Get("excludedAttributes"))
	body, err := c.visit.ReadBody()
	if err != nil {
		return nil, err
	}
	switch request.Method {
	case http.MethodPost, http.MethodPut:
		body, err = tidyResource(s, body)
	case http.MethodPatch:
		body, err = tidyPatch(s, body)
		if body == nil { // nothing that it names is kept
			request.Method = http.MethodGet
		}
	}
	request.Body = io.NopCloser(bytes.NewReader(body))
	return request, err
}

func decode(body []byte, into any) error {
	if err := json.Unmarshal(body, into); err != nil {
		return refuse(scimerrors.ScimTypeInvalidSyntax, "The request cannot be read: %.200s.", strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

// tidyResource is for the body of a POST or a PUT.
func tidyResource(s schema.Schema, body []byte) ([]byte, error) {
	var sent map[string]any
	if err := decode(body, &sent); err != nil {
		return nil, err
	}
	tidied := map[string]any{"schemas": []string{s.ID}}
	for _, name := range slices.Sorted(maps.Keys(sent)) {
		attribute, isKept := kept(s, strings.TrimPrefix(name, s.ID+":"))
		if !isKept || sent[name] == nil {
			continue
		}
		if _, twice := tidied[attribute.Name()]; twice {
			return nil, refuse(scimerrors.ScimTypeInvalidSyntax, "%s: it is given twice.", attribute.Name())
		}
		value, err := tidyValue(attribute, sent[name])
		if err != nil {
			return nil, err
		}
		tidied[attribute.Name()] = value
	}
	for _, attribute := range s.Attributes {
		if attribute.Required() && tidied[attribute.Name()] == nil {
			return nil, refuse(scimerrors.ScimTypeInvalidValue, "%s: it is required.", attribute.Name())
		}
	}
	return json.Marshal(tidied)
}

// tidyValue makes a list of what may have several values.
func tidyValue(attribute schema.CoreAttribute, value any) (any, error) {
	if !attribute.MultiValued() {
		return tidySingle(attribute, value)
	}
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for i, item := range items {
		var err error
		if items[i], err = tidySingle(attribute, item); err != nil {
			return nil, err
		}
	}
	return items, nil
}

func tidySingle(attribute schema.CoreAttribute, value any) (any, error) {
	if word, isText := value.(string); isText && attribute.AttributeType() == "boolean" {
		if truth, err := strconv.ParseBool(word); err == nil {
			return truth, nil
		}
	}
	if parts, isObject := value.(map[string]any); isObject {
		for name, part := range parts {
			if sub, isKept := attribute.SubAttributes().ContainsAttribute(name); isKept && part != nil {
				var err error
				if parts[name], err = tidySingle(sub, part); err != nil {
					return nil, err
				}
			}
		}
	}
	tidied, failure := attribute.ValidateSingular(value)
	if failure != nil {
		return nil, refuse(scimerrors.ScimTypeInvalidValue, "%s: its value must be of the type %s.", attribute.Name(), attribute.AttributeType())
	}
	return tidied, nil
}

// tidyPatch returns operations that each have a path, to something that is kept; or nil if there is none.
func tidyPatch(s schema.Schema, body []byte) ([]byte, error) {
	var sent struct{ Operations []operation }
	if err := decode(body, &sent); err != nil {
		return nil, err
	}
	var steps, tidied []operation
	for _, step := range sent.Operations {
		step.Op = strings.ToLower(step.Op)
		values, isObject := step.Value.(map[string]any)
		switch {
		case !slices.Contains([]string{protocol.PatchOperationAdd, protocol.PatchOperationReplace, protocol.PatchOperationRemove}, step.Op):
			return nil, refuse(scimerrors.ScimTypeInvalidSyntax, "op: %.20q is not add, replace or remove.", step.Op)
		case step.Path != "":
			steps = append(steps, step)
		case step.Op == protocol.PatchOperationRemove || !isObject:
			return nil, refuse(scimerrors.ScimTypeNoTarget, "An operation with no path must add or replace an object of attributes.")
		default:
			steps = append(steps, byAttribute(s, step.Op, values)...)
		}
	}
	if len(sent.Operations) == 0 || len(steps) > maxOperations {
		return nil, refuse(scimerrors.ScimTypeInvalidValue, "Operations: give 1 to %d.", maxOperations)
	}
	for _, step := range steps {
		isKept, err := step.tidy(s)
		if err != nil {
			return nil, err
		}
		if isKept {
			tidied = append(tidied, step)
		}
	}
	if len(tidied) == 0 {
		return nil, nil
	}
	return json.Marshal(map[string]any{"schemas": []string{patchSchema}, "Operations": tidied})
}

// byAttribute splits an operation that has no path.
func byAttribute(s schema.Schema, op string, values map[string]any) (steps []operation) {
	for _, path := range slices.Sorted(maps.Keys(values)) {
		if inner, isObject := values[path].(map[string]any); isObject && strings.EqualFold(path, s.ID) {
			steps = append(steps, byAttribute(s, op, inner)...)
		} else {
			steps = append(steps, operation{Op: op, Path: path, Value: values[path]})
		}
	}
	return steps
}

func (step *operation) tidy(s schema.Schema) (isKept bool, err error) {
	step.Path = withoutSchema(s, step.Path)
	if strings.HasPrefix(strings.ToLower(step.Path), "urn:") { // an extension's
		return false, nil
	}
	path, err := parsePath(step.Path)
	if err != nil {
		return false, err
	}
	attribute, isKept := kept(s, path.AttributePath.AttributeName)
	if part := partOf(&path); isKept && part != "" {
		attribute, isKept = attribute.SubAttributes().ContainsAttribute(part)
	}
	switch {
	case !isKept:
	case step.Value == nil:
		step.Op = protocol.PatchOperationRemove
	case path.ValueExpression != nil:
		step.Value, err = tidySingle(attribute, step.Value)
	default:
		step.Value, err = tidyValue(attribute, step.Value)
	}
	// The library would hand on an empty list as no value, and to remove with no value is to remove all.
	if items, isList := step.Value.([]any); isList && len(items) == 0 {
		isKept = isKept && step.Op == protocol.PatchOperationReplace
		step.Op = protocol.PatchOperationRemove
		step.Value = nil
	}
	return isKept, err
}

func withoutSchema(s schema.Schema, path string) string {
	if n := len(s.ID) + 1; len(path) > n && strings.EqualFold(path[:n], s.ID+":") {
		return path[n:]
	}
	return path
}

// partOf returns the sub-attribute of "name.givenName" or of `emails[type eq "work"].value`.
func partOf(path *filter.Path) string {
	return strings.ToLower(path.AttributePath.SubAttributeName() + path.SubAttributeName())
}
