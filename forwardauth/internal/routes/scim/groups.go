package scim

import (
	"net/http"
	"strings"

	protocol "github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/scim2/filter-parser/v2"

	"github.com/postern/postern/forwardauth/internal/accounts/federation"
)

// groups serves /Groups.
type groups struct{ *call }

type member struct {
	Value string `json:"value"`
}

func (g groups) Create(r *http.Request, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	id, err := g.provisioner.AddGroup(r.Context(), groupReplacement(attributes))
	if err != nil {
		return protocol.Resource{}, g.libraryError(err)
	}
	return g.Get(r, id)
}

func (g groups) Get(r *http.Request, id string) (protocol.Resource, error) {
	group, err := g.provisioner.Group(r.Context(), id, g.selection.includes("members"))
	if err != nil {
		return protocol.Resource{}, g.libraryError(err)
	}
	return g.resource(group), nil
}

func (g groups) GetAll(r *http.Request, params protocol.ListRequestParams) (protocol.Page, error) {
	page := protocol.Page{Resources: []protocol.Resource{}}
	query := newQuery(params)
	canMatch, err := g.applyFilter(map[string]*string{
		"id":            &query.ID,
		"displayname":   &query.Name,
		"externalid":    &query.ExternalID,
		"members":       &query.Member,
		"members.value": &query.Member,
	})
	if err != nil {
		return page, g.libraryError(err)
	}
	if !canMatch {
		return page, nil
	}
	found, total, err := g.provisioner.Groups(r.Context(), query, g.selection.includes("members"))
	if err != nil {
		return page, g.libraryError(err)
	}
	for _, group := range found {
		page.Resources = append(page.Resources, g.resource(group))
	}
	page.TotalResults = total
	return page, nil
}

func (g groups) Replace(r *http.Request, id string, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	if err := g.provisioner.ChangeGroup(r.Context(), id, groupReplacement(attributes)); err != nil {
		return protocol.Resource{}, g.libraryError(err)
	}
	return g.Get(r, id)
}

// Patch responds with no content, so that a change to a large group does not list all its members.
func (g groups) Patch(r *http.Request, id string, operations []protocol.PatchOperation) (protocol.Resource, error) {
	change := federation.GroupChange{Members: map[string]bool{}}
	for _, op := range operations {
		if err := patchGroup(&change, op); err != nil {
			return protocol.Resource{}, g.libraryError(err)
		}
	}
	return protocol.Resource{}, g.libraryError(g.provisioner.ChangeGroup(r.Context(), id, change))
}

func (g groups) Delete(r *http.Request, id string) error {
	return g.libraryError(g.provisioner.RemoveGroup(r.Context(), id))
}

func (g groups) resource(group federation.Group) protocol.Resource {
	members := make([]member, len(group.Members))
	for i, id := range group.Members {
		members[i].Value = id
	}
	attributes := protocol.ResourceAttributes{"displayName": group.Name, "members": members}
	if group.ExternalID != "" {
		attributes["externalId"] = group.ExternalID
	}
	return protocol.Resource{
		ID:         group.ID,
		Attributes: g.selection.apply(attributes),
		Meta:       protocol.Meta{Created: &group.Created, LastModified: &group.Modified},
	}
}

// groupReplacement returns the change that replaces every attribute of a group.
func groupReplacement(attributes protocol.ResourceAttributes) federation.GroupChange {
	name, _ := attributes["displayName"].(string)
	externalID, _ := attributes["externalId"].(string)
	change := federation.GroupChange{Name: &name, ExternalID: &externalID, Members: map[string]bool{}, OnlyThese: true}
	for _, id := range memberIDs(attributes["members"]) {
		change.Members[id] = true
	}
	return change
}

// memberIDs returns the IDs in a list of members that the library has validated.
func memberIDs(members any) []string {
	var ids []string
	items, _ := members.([]any)
	for _, item := range items {
		fields, _ := item.(map[string]any)
		id, _ := fields["value"].(string)
		ids = append(ids, id)
	}
	return ids
}

// patchGroup merges an operation into a change. If two operations name the same member, the later one wins.
func patchGroup(change *federation.GroupChange, op protocol.PatchOperation) error {
	removes := op.Op == protocol.PatchOperationRemove
	var value string
	if !removes {
		value, _ = op.Value.(string)
	}
	ids := memberIDs(op.Value)
	attribute := strings.ToLower(op.Path.AttributePath.AttributeName)
	switch {
	case attribute == "displayname":
		change.Name = &value
	case attribute == "externalid":
		change.ExternalID = &value
	case op.Path.ValueExpression != nil || subAttribute(op.Path) != "":
		var ok bool
		ids, ok = filteredMemberIDs(op.Path.ValueExpression)
		if !ok || !removes {
			return refuse(
				scimerrors.ScimTypeInvalidPath,
				`Add or replace members with the path "members", and remove one with members[value eq "ID"].`,
			)
		}
	// A remove operation clears the group only if it has no value. The RFC ignores the value, but Entra lists the members to remove in it.
	case op.Op == protocol.PatchOperationReplace || (removes && op.Value == nil):
		change.Members = map[string]bool{}
		change.OnlyThese = true
	}
	for _, id := range ids {
		change.Members[id] = !removes
	}
	return nil
}

// filteredMemberIDs reads a filter of the form value eq "ID", or several joined by "or".
func filteredMemberIDs(expression filter.Expression) (ids []string, ok bool) {
	logical, isLogical := expression.(*filter.LogicalExpression)
	if isLogical && strings.EqualFold(string(logical.Operator), string(filter.OR)) {
		left, leftOK := filteredMemberIDs(logical.Left)
		right, rightOK := filteredMemberIDs(logical.Right)
		return append(left, right...), leftOK && rightOK
	}
	comparisons, ok := conditions(expression, "")
	if !ok || len(comparisons) != 1 || comparisons[0].attribute != "value" {
		return nil, false
	}
	return []string{comparisons[0].value}, true
}
