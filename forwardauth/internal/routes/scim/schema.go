package scim

import (
	"slices"
	"strings"

	protocol "github.com/elimity-com/scim"
	"github.com/elimity-com/scim/optional"
	"github.com/elimity-com/scim/schema"
)

// The schemas list what Postern keeps. Whatever else is sent, a password too, is passed over.

func text(name string) schema.SimpleParams {
	return schema.SimpleStringParams(schema.StringParams{Name: name})
}

func truth(name string) schema.SimpleParams {
	return schema.SimpleBooleanParams(schema.BooleanParams{Name: name})
}

func uniqueName(name string) schema.CoreAttribute {
	return schema.SimpleCoreAttribute(
		schema.SimpleStringParams(schema.StringParams{Name: name, Required: true, Uniqueness: schema.AttributeUniquenessServer()}),
	)
}

func userSchema() schema.Schema {
	return schema.Schema{ID: schema.UserSchema, Name: optional.NewString("User"), Attributes: schema.Attributes{
		uniqueName("userName"),
		schema.SimpleCoreAttribute(text("displayName")),
		schema.SimpleCoreAttribute(truth("active")),
		schema.ComplexCoreAttribute(schema.ComplexParams{
			Name: "name", SubAttributes: []schema.SimpleParams{text("formatted"), text("givenName"), text("familyName")},
		}),
		schema.ComplexCoreAttribute(schema.ComplexParams{
			Name: "emails", MultiValued: true, SubAttributes: []schema.SimpleParams{text("value"), text("type"), truth("primary")},
		}),
	}}
}

func groupSchema() schema.Schema {
	return schema.Schema{ID: schema.GroupSchema, Name: optional.NewString("Group"), Attributes: schema.Attributes{
		uniqueName("displayName"),
		schema.ComplexCoreAttribute(
			schema.ComplexParams{Name: "members", MultiValued: true, SubAttributes: []schema.SimpleParams{text("value")}},
		),
	}}
}

// kept finds an attribute of a schema, or the one that all resources have.
func kept(s schema.Schema, name string) (schema.CoreAttribute, bool) {
	if strings.EqualFold(name, schema.CommonAttributeExternalID) {
		return schema.SimpleCoreAttribute(text(schema.CommonAttributeExternalID)), true
	}
	return s.Attributes.ContainsAttribute(name)
}

// selection is the parameters "attributes" and "excludedAttributes", in lower case. A part
// of an attribute asks for the whole of it, and excludes nothing.
type selection struct{ only, without []string }

func newSelection(s schema.Schema, only, without string) selection {
	names := func(list string) []string {
		list = strings.ReplaceAll(strings.ToLower(list), strings.ToLower(s.ID)+":", "")
		return strings.Fields(strings.ReplaceAll(list, ",", " "))
	}
	return selection{only: names(only), without: names(without)}
}

func (s selection) has(attribute string) bool {
	attribute = strings.ToLower(attribute)
	asked := slices.ContainsFunc(s.only, func(name string) bool { return strings.HasPrefix(name+".", attribute+".") })
	return asked || len(s.only) == 0 && !slices.Contains(s.without, attribute)
}

func (s selection) of(attributes protocol.ResourceAttributes) protocol.ResourceAttributes {
	for name := range attributes {
		if !s.has(name) {
			delete(attributes, name)
		}
	}
	return attributes
}
