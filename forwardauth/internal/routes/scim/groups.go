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
	id, err := g.provisioner.AddGroup(r.Context(), wholeGroup(attributes))
	if err != nil {
		return protocol.Resource{}, g.fail(err)
	}
	return g.Get(r, id)
}

func (g groups) Get(r *http.Request, id string) (protocol.Resource, error) {
	group, err := g.provisioner.Group(r.Context(), id, g.wanted.has("members"))
	return g.resource(group), g.fail(err)
}

func (g groups) GetAll(r *http.Request, params protocol.ListRequestParams) (protocol.Page, error) {
	page := protocol.Page{Resources: []protocol.Resource{}}
	q, err := g.query(params, func(q *federation.Query) map[string]*string {
		return map[string]*string{
			"id":            &q.ID,
			"displayname":   &q.Name,
			"externalid":    &q.ExternalID,
			"members":       &q.Member,
			"members.value": &q.Member,
		}
	})
	if q == nil {
		return page, g.fail(err)
	}
	found, total, err := g.provisioner.Groups(r.Context(), *q, g.wanted.has("members"))
	for _, group := range found {
		page.Resources = append(page.Resources, g.resource(group))
	}
	page.TotalResults = total
	return page, g.fail(err)
}

func (g groups) Replace(r *http.Request, id string, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	if err := g.provisioner.ChangeGroup(r.Context(), id, wholeGroup(attributes)); err != nil {
		return protocol.Resource{}, g.fail(err)
	}
	return g.Get(r, id)
}

// Patch answers with no content, so that a change to a large group does not list it.
func (g groups) Patch(r *http.Request, id string, steps []protocol.PatchOperation) (protocol.Resource, error) {
	change := federation.GroupChange{Members: map[string]bool{}}
	for _, step := range steps {
		if err := patchGroup(&change, step); err != nil {
			return protocol.Resource{}, g.fail(err)
		}
	}
	return protocol.Resource{}, g.fail(g.provisioner.ChangeGroup(r.Context(), id, change))
}

func (g groups) Delete(r *http.Request, id string) error {
	return g.fail(g.provisioner.RemoveGroup(r.Context(), id))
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
		Attributes: g.wanted.of(attributes),
		Meta:       protocol.Meta{Created: &group.Created, LastModified: &group.Modified},
	}
}

func wholeGroup(attributes protocol.ResourceAttributes) federation.GroupChange {
	name, _ := attributes["displayName"].(string)
	externalID, _ := attributes["externalId"].(string)
	change := federation.GroupChange{Name: &name, ExternalID: &externalID, Members: map[string]bool{}, OnlyThese: true}
	for _, id := range memberIDs(attributes["members"]) {
		change.Members[id] = true
	}
	return change
}

// memberIDs reads a list that has been validated.
func memberIDs(members any) (ids []string) {
	items, _ := members.([]any)
	for _, item := range items {
		fields, _ := item.(map[string]any)
		id, _ := fields["value"].(string)
		ids = append(ids, id)
	}
	return ids
}

// patchGroup adds a step to a change, so that the later of two about one member wins.
func patchGroup(change *federation.GroupChange, step protocol.PatchOperation) error {
	removes := step.Op == protocol.PatchOperationRemove
	var value string
	if !removes {
		value, _ = step.Value.(string)
	}
	ids := memberIDs(step.Value)
	attribute := strings.ToLower(step.Path.AttributePath.AttributeName)
	switch {
	case attribute == "displayname":
		change.Name = &value
	case attribute == "externalid":
		change.ExternalID = &value
	case step.Path.ValueExpression != nil || partOf(step.Path) != "":
		var ok bool
		ids, ok = chosenMembers(step.Path.ValueExpression)
		if !ok || !removes {
			return refuse(
				scimerrors.ScimTypeInvalidPath,
				`Add or replace members with the path "members", and remove one with members[value eq "ID"].`,
			)
		}
	// Entra names whom to remove in the value, where the RFC would remove everyone.
	case step.Op == protocol.PatchOperationReplace || removes && step.Value == nil:
		change.Members = map[string]bool{}
		change.OnlyThese = true
	}
	for _, id := range ids {
		change.Members[id] = !removes
	}
	return nil
}

// chosenMembers reads value eq "ID", with "or" between several.
func chosenMembers(expression filter.Expression) (ids []string, ok bool) {
	if either, is := expression.(*filter.LogicalExpression); is && strings.EqualFold(string(either.Operator), string(filter.OR)) {
		left, leftOK := chosenMembers(either.Left)
		right, rightOK := chosenMembers(either.Right)
		return append(left, right...), leftOK && rightOK
	}
	asked, ok := conditions(expression, "")
	if !ok || len(asked) != 1 || asked[0].attribute != "value" {
		return nil, false
	}
	return []string{asked[0].value}, true
}
