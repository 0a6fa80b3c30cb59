package scim

import (
	"slices"
	"strings"

	protocol "github.com/elimity-com/scim"
	"github.com/elimity-com/scim/optional"
	"github.com/elimity-com/scim/schema"
)

// The schemas list the attributes that Postern stores. Any other attribute, including a password, is ignored.

func stringAttribute(name string) schema.SimpleParams {
	return schema.SimpleStringParams(schema.StringParams{Name: name})
}

func booleanAttribute(name string) schema.SimpleParams {
	return schema.SimpleBooleanParams(schema.BooleanParams{Name: name})
}

func uniqueAttribute(name string) schema.CoreAttribute {
	return schema.SimpleCoreAttribute(
		schema.SimpleStringParams(schema.StringParams{Name: name, Required: true, Uniqueness: schema.AttributeUniquenessServer()}),
	)
}

func userSchema() schema.Schema {
	return schema.Schema{ID: schema.UserSchema, Name: optional.NewString("User"), Attributes: schema.Attributes{
		uniqueAttribute("userName"),
		schema.SimpleCoreAttribute(stringAttribute("displayName")),
		schema.SimpleCoreAttribute(booleanAttribute("active")),
		schema.ComplexCoreAttribute(schema.ComplexParams{
			Name:          "name",
			SubAttributes: []schema.SimpleParams{stringAttribute("formatted"), stringAttribute("givenName"), stringAttribute("familyName")},
		}),
		schema.ComplexCoreAttribute(schema.ComplexParams{
			Name:          "emails",
			MultiValued:   true,
			SubAttributes: []schema.SimpleParams{stringAttribute("value"), stringAttribute("type"), booleanAttribute("primary")},
		}),
	}}
}

func groupSchema() schema.Schema {
	return schema.Schema{ID: schema.GroupSchema, Name: optional.NewString("Group"), Attributes: schema.Attributes{
		uniqueAttribute("displayName"),
		schema.ComplexCoreAttribute(schema.ComplexParams{
			Name:          "members",
			MultiValued:   true,
			SubAttributes: []schema.SimpleParams{stringAttribute("value")},
		}),
	}}
}

// findAttribute looks a name up in a schema. It also finds externalId, which every resource has.
func findAttribute(s schema.Schema, name string) (schema.CoreAttribute, bool) {
	if strings.EqualFold(name, schema.CommonAttributeExternalID) {
		return schema.SimpleCoreAttribute(stringAttribute(schema.CommonAttributeExternalID)), true
	}
	return s.Attributes.ContainsAttribute(name)
}

// selection holds the query parameters "attributes" and "excludedAttributes", in lower case.
// Including a sub-attribute includes its whole attribute. Excluding one has no effect.
type selection struct {
	included []string
	excluded []string
}

func newSelection(s schema.Schema, included, excluded string) selection {
	return selection{included: attributeNames(s, included), excluded: attributeNames(s, excluded)}
}

// attributeNames splits a comma-separated list, and removes the schema's URN from each name.
func attributeNames(s schema.Schema, list string) []string {
	list = strings.ReplaceAll(strings.ToLower(list), strings.ToLower(s.ID)+":", "")
	return strings.Fields(strings.ReplaceAll(list, ",", " "))
}

func (s selection) includes(attribute string) bool {
	attribute = strings.ToLower(attribute)
	if len(s.included) == 0 {
		return !slices.Contains(s.excluded, attribute)
	}
	return slices.ContainsFunc(s.included, func(name string) bool { return strings.HasPrefix(name+".", attribute+".") })
}

// apply deletes the attributes that are not selected, and returns the same map.
func (s selection) apply(attributes protocol.ResourceAttributes) protocol.ResourceAttributes {
	for name := range attributes {
		if !s.includes(name) {
			delete(attributes, name)
		}
	}
	return attributes
}
