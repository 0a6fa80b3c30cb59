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

// The library refuses a whole request for one unknown attribute, or for a boolean that Entra
// sends as the string "False". That request may be the one that deactivates a user. The library
// also does not say what it refused. So each request is first rewritten into the simplest form,
// and anything invalid is refused here with the name of the attribute.

const (
	patchSchema   = "urn:ietf:params:scim:api:messages:2.0:PatchOp"
	maxOperations = 1000
)

// operation is one operation of a PATCH request.
type operation struct {
	Op    string `json:"op"`
	Path  string `json:"path"`
	Value any    `json:"value,omitempty"`
}

// normalize returns the request to give to the library. It saves the filter and the
// attribute selection in the call, where the handlers read them.
func (c *call) normalize(types []protocol.ResourceType) (*http.Request, error) {
	request := c.visit.Clone(c.visit.Context())
	request.URL.Path = "/v2" + strings.TrimPrefix(request.URL.Path, Path)
	request.URL.RawPath = ""
	// A malformed query must be refused. If its filter were dropped, the response would
	// list every user, and the provider would treat the first one as its match.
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
	c.selection = newSelection(s, query.Get("attributes"), query.Get("excludedAttributes"))
	body, err := c.visit.ReadBody()
	if err != nil {
		return nil, err
	}
	switch request.Method {
	case http.MethodPost, http.MethodPut:
		body, err = normalizeResource(s, body)
	case http.MethodPatch:
		body, err = normalizePatch(s, body)
	}
	if err != nil {
		return nil, err
	}
	// A PATCH that names no stored attribute changes nothing, so it is served as a GET.
	if request.Method == http.MethodPatch && body == nil {
		request.Method = http.MethodGet
	}
	request.Body = io.NopCloser(bytes.NewReader(body))
	return request, nil
}

func decode(body []byte, into any) error {
	if err := json.Unmarshal(body, into); err != nil {
		return refuse(scimerrors.ScimTypeInvalidSyntax, "The request cannot be read: %.200s.", strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

// normalizeResource rewrites the body of a POST or a PUT, and drops the attributes that are not stored.
func normalizeResource(s schema.Schema, body []byte) ([]byte, error) {
	var sent map[string]any
	if err := decode(body, &sent); err != nil {
		return nil, err
	}
	normalized := map[string]any{"schemas": []string{s.ID}}
	for _, name := range slices.Sorted(maps.Keys(sent)) {
		attribute, isStored := findAttribute(s, strings.TrimPrefix(name, s.ID+":"))
		if !isStored || sent[name] == nil {
			continue
		}
		if _, twice := normalized[attribute.Name()]; twice {
			return nil, refuse(scimerrors.ScimTypeInvalidSyntax, "%s: it is given twice.", attribute.Name())
		}
		value, err := normalizeValue(attribute, sent[name])
		if err != nil {
			return nil, err
		}
		normalized[attribute.Name()] = value
	}
	for _, attribute := range s.Attributes {
		if attribute.Required() && normalized[attribute.Name()] == nil {
			return nil, refuse(scimerrors.ScimTypeInvalidValue, "%s: it is required.", attribute.Name())
		}
	}
	return json.Marshal(normalized)
}

// normalizeValue validates an attribute's value. It wraps a single value in a list if the attribute is multi-valued.
func normalizeValue(attribute schema.CoreAttribute, value any) (any, error) {
	if !attribute.MultiValued() {
		return normalizeSingle(attribute, value)
	}
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for i, item := range items {
		normalized, err := normalizeSingle(attribute, item)
		if err != nil {
			return nil, err
		}
		items[i] = normalized
	}
	return items, nil
}

// normalizeSingle validates one value, and converts the booleans in it that were sent as strings.
func normalizeSingle(attribute schema.CoreAttribute, value any) (any, error) {
	text, isText := value.(string)
	if isText && attribute.AttributeType() == "boolean" {
		if boolean, err := strconv.ParseBool(text); err == nil {
			return boolean, nil
		}
	}
	if object, isObject := value.(map[string]any); isObject {
		if err := normalizeSubAttributes(attribute, object); err != nil {
			return nil, err
		}
	}
	normalized, failure := attribute.ValidateSingular(value)
	if failure != nil {
		return nil, refuse(scimerrors.ScimTypeInvalidValue, "%s: its value must be of the type %s.", attribute.Name(), attribute.AttributeType())
	}
	return normalized, nil
}

// normalizeSubAttributes normalizes the values of a complex attribute in place.
func normalizeSubAttributes(attribute schema.CoreAttribute, object map[string]any) error {
	for name, value := range object {
		sub, isStored := attribute.SubAttributes().ContainsAttribute(name)
		if !isStored || value == nil {
			continue
		}
		normalized, err := normalizeSingle(sub, value)
		if err != nil {
			return err
		}
		object[name] = normalized
	}
	return nil
}

// normalizePatch rewrites the body of a PATCH so that every operation has the path of
// a stored attribute. It returns nil if no operation is left.
func normalizePatch(s schema.Schema, body []byte) ([]byte, error) {
	var sent struct{ Operations []operation }
	if err := decode(body, &sent); err != nil {
		return nil, err
	}
	var operations []operation
	for _, op := range sent.Operations {
		op.Op = strings.ToLower(op.Op)
		values, isObject := op.Value.(map[string]any)
		switch {
		case !slices.Contains([]string{protocol.PatchOperationAdd, protocol.PatchOperationReplace, protocol.PatchOperationRemove}, op.Op):
			return nil, refuse(scimerrors.ScimTypeInvalidSyntax, "op: %.20q is not add, replace or remove.", op.Op)
		case op.Path != "":
			operations = append(operations, op)
		case op.Op == protocol.PatchOperationRemove || !isObject:
			return nil, refuse(scimerrors.ScimTypeNoTarget, "An operation with no path must add or replace an object of attributes.")
		default:
			operations = append(operations, splitByAttribute(s, op.Op, values)...)
		}
	}
	if len(sent.Operations) == 0 || len(operations) > maxOperations {
		return nil, refuse(scimerrors.ScimTypeInvalidValue, "Operations: give 1 to %d.", maxOperations)
	}
	var normalized []operation
	for _, op := range operations {
		isStored, err := op.normalize(s)
		if err != nil {
			return nil, err
		}
		if isStored {
			normalized = append(normalized, op)
		}
	}
	if len(normalized) == 0 {
		return nil, nil
	}
	return json.Marshal(map[string]any{"schemas": []string{patchSchema}, "Operations": normalized})
}

// splitByAttribute turns an operation without a path into one operation for each attribute in its value.
func splitByAttribute(s schema.Schema, kind string, values map[string]any) []operation {
	var operations []operation
	for _, path := range slices.Sorted(maps.Keys(values)) {
		nested, isObject := values[path].(map[string]any)
		if isObject && strings.EqualFold(path, s.ID) {
			operations = append(operations, splitByAttribute(s, kind, nested)...)
		} else {
			operations = append(operations, operation{Op: kind, Path: path, Value: values[path]})
		}
	}
	return operations
}

// normalize rewrites an operation in place. It returns false if the operation changes nothing that is stored.
func (op *operation) normalize(s schema.Schema) (bool, error) {
	op.Path = withoutSchema(s, op.Path)
	if strings.HasPrefix(strings.ToLower(op.Path), "urn:") { // an attribute of a schema extension
		return false, nil
	}
	path, err := parsePath(op.Path)
	if err != nil {
		return false, err
	}
	attribute, isStored := findAttribute(s, path.AttributePath.AttributeName)
	subName := subAttribute(&path)
	if isStored && subName != "" {
		attribute, isStored = attribute.SubAttributes().ContainsAttribute(subName)
	}
	if !isStored {
		return false, nil
	}
	if op.Value == nil {
		op.Op = protocol.PatchOperationRemove
		return true, nil
	}
	if path.ValueExpression != nil {
		op.Value, err = normalizeSingle(attribute, op.Value)
	} else {
		op.Value, err = normalizeValue(attribute, op.Value)
	}
	if err != nil {
		return false, err
	}
	items, isList := op.Value.([]any)
	if !isList || len(items) > 0 {
		return true, nil
	}
	// The library passes an empty list on as no value, and a remove operation with no value
	// removes everything. Only "replace" means that, so any other operation is dropped.
	if op.Op != protocol.PatchOperationReplace {
		return false, nil
	}
	op.Op = protocol.PatchOperationRemove
	op.Value = nil
	return true, nil
}

// withoutSchema removes the schema's URN from the start of a path.
func withoutSchema(s schema.Schema, path string) string {
	prefix := s.ID + ":"
	if len(path) > len(prefix) && strings.EqualFold(path[:len(prefix)], prefix) {
		return path[len(prefix):]
	}
	return path
}

// subAttribute returns the last name, in lower case, of a path such as name.givenName
// or emails[type eq "work"].value. It returns "" if the path has no sub-attribute.
func subAttribute(path *filter.Path) string {
	return strings.ToLower(path.AttributePath.SubAttributeName() + path.SubAttributeName())
}
