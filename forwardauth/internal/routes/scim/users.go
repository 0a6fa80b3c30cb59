package scim

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"

	protocol "github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"

	"github.com/postern/postern/forwardauth/internal/accounts/federation"
)

// maxEmailsInPatch bounds the work of one request. Fewer are kept.
const maxEmailsInPatch = 100

// users serves /Users.
type users struct{ *call }

func (u users) Create(r *http.Request, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	person := federation.Person{Active: true}
	if err := replacePerson(&person, attributes); err != nil {
		return protocol.Resource{}, u.fail(err)
	}
	return u.answer(u.provisioner.AddPerson(r.Context(), person))
}

func (u users) Get(r *http.Request, id string) (protocol.Resource, error) {
	return u.answer(u.provisioner.Person(r.Context(), id))
}

func (u users) GetAll(r *http.Request, params protocol.ListRequestParams) (protocol.Page, error) {
	page := protocol.Page{Resources: []protocol.Resource{}}
	q, err := u.query(params, func(q *federation.Query) map[string]*string {
		return map[string]*string{
			"id": &q.ID, "username": &q.Name, "externalid": &q.ExternalID, "emails": &q.Email, "emails.value": &q.Email,
			"emails.type": new(string), // a person is found by one address, of whatever type
			"manager":     nil,         // Entra asks before it sends one
		}
	})
	if q == nil {
		return page, u.fail(err)
	}
	people, total, err := u.provisioner.People(r.Context(), *q)
	for _, person := range people {
		page.Resources = append(page.Resources, u.resource(person))
	}
	page.TotalResults = total
	return page, u.fail(err)
}

func (u users) Replace(r *http.Request, id string, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	return u.answer(
		u.provisioner.ChangePerson(r.Context(), id, func(person *federation.Person) error { return replacePerson(person, attributes) }),
	)
}

func (u users) Patch(r *http.Request, id string, steps []protocol.PatchOperation) (protocol.Resource, error) {
	return u.answer(u.provisioner.ChangePerson(r.Context(), id, func(person *federation.Person) error {
		for _, step := range steps {
			if err := patchPerson(person, step); err != nil {
				return err
			}
		}
		return nil
	}))
}

func (u users) Delete(r *http.Request, id string) error {
	return u.fail(u.provisioner.RemovePerson(r.Context(), id))
}

func (u users) answer(person federation.Person, err error) (protocol.Resource, error) {
	return u.resource(person), u.fail(err)
}

func (u users) resource(person federation.Person) protocol.Resource {
	attributes := protocol.ResourceAttributes{"active": person.Active}
	_ = convert(person, &attributes) // it holds only text and truth
	return protocol.Resource{
		ID:         person.ID,
		Attributes: u.wanted.of(attributes),
		Meta:       protocol.Meta{Created: &person.Created, LastModified: &person.Modified},
	}
}

// convert copies by way of JSON. What from does not mention stays as it is.
func convert(from, into any) error {
	data, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}

// replacePerson leaves "active" as it is unless it is given: silence must switch nobody on.
func replacePerson(person *federation.Person, attributes protocol.ResourceAttributes) error {
	*person = federation.Person{Active: person.Active}
	if active, given := attributes["active"].(bool); given {
		person.Active = active
	}
	return convert(attributes, person)
}

// patchPerson takes a step that has been tidied and validated.
func patchPerson(person *federation.Person, step protocol.PatchOperation) error {
	removes := step.Op == protocol.PatchOperationRemove
	value := step.Value
	if removes {
		value = ""
	}
	attribute := strings.ToLower(step.Path.AttributePath.AttributeName)
	part := partOf(step.Path)
	switch {
	case attribute == "emails":
		return patchEmails(person, step)
	case attribute == "active" && removes:
		return refuse(scimerrors.ScimTypeMutability, "active: set it to true or false.")
	case attribute == "active":
		return convert(value, &person.Active)
	case attribute == "name" && part != "":
		return convert(map[string]any{part: value}, &person.Name)
	case attribute == "name" && removes:
		person.Name = federation.PersonName{}
		return nil
	default:
		return convert(map[string]any{attribute: value}, person)
	}
}

func patchEmails(person *federation.Person, step protocol.PatchOperation) (err error) {
	var sent []federation.Email
	removes := step.Op == protocol.PatchOperationRemove
	switch {
	case step.Path.ValueExpression != nil || partOf(step.Path) != "":
		err = patchChosenEmails(person, step)
	case removes && step.Value == nil:
		person.Emails = nil
	case step.Op == protocol.PatchOperationReplace:
		err = convert(step.Value, &sent)
		person.Emails = sent
	default:
		err = convert(step.Value, &sent)
		for _, email := range sent[:min(len(sent), maxEmailsInPatch)] {
			person.Emails = slices.DeleteFunc(person.Emails, func(held federation.Email) bool { return strings.EqualFold(held.Value, email.Value) })
			if !removes {
				person.Emails = append(person.Emails, email)
				keepOnePrimary(person.Emails, len(person.Emails)-1)
			}
		}
	}
	person.Emails = person.Emails[:min(len(person.Emails), maxEmailsInPatch)]
	return err
}

// patchChosenEmails makes the address that it does not find, which is how Entra adds one.
func patchChosenEmails(person *federation.Person, step protocol.PatchOperation) error {
	var asked []condition
	if step.Path.ValueExpression != nil {
		var ok bool
		asked, ok = conditions(step.Path.ValueExpression, "")
		if !ok {
			return refuse(scimerrors.ScimTypeInvalidFilter, `Choose emails as in emails[type eq "work"].`)
		}
	}
	chosen := func(email federation.Email) bool {
		has := map[string]string{"value": email.Value, "type": email.Type, "primary": strconv.FormatBool(email.Primary)}
		return !slices.ContainsFunc(asked, func(one condition) bool { return !strings.EqualFold(has[one.attribute], one.value) })
	}
	part := partOf(step.Path)
	value := step.Value
	removes := step.Op == protocol.PatchOperationRemove
	switch {
	case removes && (part == "" || part == "value"):
		person.Emails = slices.DeleteFunc(person.Emails, chosen)
		return nil
	case removes:
		value = map[string]any{"type": "", "primary": false}[part]
	case !slices.ContainsFunc(person.Emails, chosen):
		person.Emails = append(person.Emails, emailLike(asked))
	}
	if part != "" {
		value = map[string]any{part: value}
	}
	for i := range person.Emails {
		if chosen(person.Emails[i]) {
			if err := convert(value, &person.Emails[i]); err != nil {
				return err
			}
			keepOnePrimary(person.Emails, i)
		}
	}
	return nil
}

func emailLike(asked []condition) (email federation.Email) {
	for _, one := range asked {
		switch one.attribute {
		case "value":
			email.Value = one.value
		case "type":
			email.Type = one.value
		case "primary":
			email.Primary = strings.EqualFold(one.value, "true")
		}
	}
	return email
}

// keepOnePrimary lets the address that has just changed win.
func keepOnePrimary(emails []federation.Email, changed int) {
	for i := range emails {
		emails[i].Primary = emails[i].Primary && (i == changed || !emails[changed].Primary)
	}
}
