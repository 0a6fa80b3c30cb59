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

// maxEmailsInPatch bounds the work of one request. The limit on stored addresses is lower.
const maxEmailsInPatch = 100

// users serves /Users.
type users struct{ *call }

func (u users) Create(r *http.Request, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	person := federation.Person{Active: true}
	if err := replacePerson(&person, attributes); err != nil {
		return protocol.Resource{}, u.libraryError(err)
	}
	return u.respond(u.provisioner.AddPerson(r.Context(), person))
}

func (u users) Get(r *http.Request, id string) (protocol.Resource, error) {
	return u.respond(u.provisioner.Person(r.Context(), id))
}

func (u users) GetAll(r *http.Request, params protocol.ListRequestParams) (protocol.Page, error) {
	page := protocol.Page{Resources: []protocol.Resource{}}
	query := newQuery(params)
	canMatch, err := u.applyFilter(map[string]*string{
		"id":           &query.ID,
		"username":     &query.Name,
		"externalid":   &query.ExternalID,
		"emails":       &query.Email,
		"emails.value": &query.Email,
		"emails.type":  new(string), // ignored: a user is found by one address, whatever its type
		"manager":      nil,         // not stored, but Entra filters by it before it sends one
	})
	if err != nil {
		return page, u.libraryError(err)
	}
	if !canMatch {
		return page, nil
	}
	people, total, err := u.provisioner.People(r.Context(), query)
	if err != nil {
		return page, u.libraryError(err)
	}
	for _, person := range people {
		page.Resources = append(page.Resources, u.resource(person))
	}
	page.TotalResults = total
	return page, nil
}

func (u users) Replace(r *http.Request, id string, attributes protocol.ResourceAttributes) (protocol.Resource, error) {
	replace := func(person *federation.Person) error { return replacePerson(person, attributes) }
	return u.respond(u.provisioner.ChangePerson(r.Context(), id, replace))
}

func (u users) Patch(r *http.Request, id string, operations []protocol.PatchOperation) (protocol.Resource, error) {
	return u.respond(u.provisioner.ChangePerson(r.Context(), id, func(person *federation.Person) error {
		for _, op := range operations {
			if err := patchPerson(person, op); err != nil {
				return err
			}
		}
		return nil
	}))
}

func (u users) Delete(r *http.Request, id string) error {
	return u.libraryError(u.provisioner.RemovePerson(r.Context(), id))
}

// respond converts the result of a provisioner's method for the library.
func (u users) respond(person federation.Person, err error) (protocol.Resource, error) {
	if err != nil {
		return protocol.Resource{}, u.libraryError(err)
	}
	return u.resource(person), nil
}

func (u users) resource(person federation.Person) protocol.Resource {
	attributes := protocol.ResourceAttributes{"active": person.Active}
	_ = convert(person, &attributes) // strings and booleans cannot fail to convert
	return protocol.Resource{
		ID:         person.ID,
		Attributes: u.selection.apply(attributes),
		Meta:       protocol.Meta{Created: &person.Created, LastModified: &person.Modified},
	}
}

// convert copies a value through JSON. Fields that the source does not have are left unchanged.
func convert(from, into any) error {
	data, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}

// replacePerson replaces every attribute, except that it keeps "active" if the
// request omits it. An omission must never reactivate a user.
func replacePerson(person *federation.Person, attributes protocol.ResourceAttributes) error {
	*person = federation.Person{Active: person.Active}
	if active, given := attributes["active"].(bool); given {
		person.Active = active
	}
	return convert(attributes, person)
}

// patchPerson applies an operation that has been normalized and validated.
func patchPerson(person *federation.Person, op protocol.PatchOperation) error {
	removes := op.Op == protocol.PatchOperationRemove
	value := op.Value
	if removes {
		value = ""
	}
	attribute := strings.ToLower(op.Path.AttributePath.AttributeName)
	part := subAttribute(op.Path)
	switch {
	case attribute == "emails":
		return patchEmails(person, op)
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

func patchEmails(person *federation.Person, op protocol.PatchOperation) error {
	switch {
	case op.Path.ValueExpression != nil || subAttribute(op.Path) != "":
		if err := patchMatchingEmails(person, op); err != nil {
			return err
		}
	case op.Op == protocol.PatchOperationRemove && op.Value == nil:
		person.Emails = nil
	default:
		if err := patchEmailList(person, op); err != nil {
			return err
		}
	}
	person.Emails = person.Emails[:min(len(person.Emails), maxEmailsInPatch)]
	return nil
}

// patchEmailList applies an operation whose value is a list of addresses.
func patchEmailList(person *federation.Person, op protocol.PatchOperation) error {
	var sent []federation.Email
	if err := convert(op.Value, &sent); err != nil {
		return err
	}
	if op.Op == protocol.PatchOperationReplace {
		person.Emails = sent
		return nil
	}
	for _, email := range sent[:min(len(sent), maxEmailsInPatch)] {
		isSame := func(existing federation.Email) bool { return strings.EqualFold(existing.Value, email.Value) }
		person.Emails = slices.DeleteFunc(person.Emails, isSame)
		if op.Op != protocol.PatchOperationRemove {
			person.Emails = append(person.Emails, email)
			keepOnePrimary(person.Emails, len(person.Emails)-1)
		}
	}
	return nil
}

// patchMatchingEmails applies an operation to the addresses that match its path. If none
// matches, it creates one, because that is how Entra adds an address.
func patchMatchingEmails(person *federation.Person, op protocol.PatchOperation) error {
	var comparisons []condition
	if op.Path.ValueExpression != nil {
		var ok bool
		comparisons, ok = conditions(op.Path.ValueExpression, "")
		if !ok {
			return refuse(scimerrors.ScimTypeInvalidFilter, `Choose emails as in emails[type eq "work"].`)
		}
	}
	matches := func(email federation.Email) bool { return emailMatches(email, comparisons) }
	part := subAttribute(op.Path)
	value := op.Value
	removes := op.Op == protocol.PatchOperationRemove
	switch {
	case removes && (part == "" || part == "value"):
		person.Emails = slices.DeleteFunc(person.Emails, matches)
		return nil
	case removes && part == "primary":
		value = false
	case removes:
		value = ""
	case !slices.ContainsFunc(person.Emails, matches):
		person.Emails = append(person.Emails, newMatchingEmail(comparisons))
	}
	if part != "" {
		value = map[string]any{part: value}
	}
	for i := range person.Emails {
		if matches(person.Emails[i]) {
			if err := convert(value, &person.Emails[i]); err != nil {
				return err
			}
			keepOnePrimary(person.Emails, i)
		}
	}
	return nil
}

func emailMatches(email federation.Email, comparisons []condition) bool {
	values := map[string]string{"value": email.Value, "type": email.Type, "primary": strconv.FormatBool(email.Primary)}
	for _, comparison := range comparisons {
		if !strings.EqualFold(values[comparison.attribute], comparison.value) {
			return false
		}
	}
	return true
}

// newMatchingEmail returns an address that satisfies the conditions.
func newMatchingEmail(comparisons []condition) federation.Email {
	var email federation.Email
	for _, comparison := range comparisons {
		switch comparison.attribute {
		case "value":
			email.Value = comparison.value
		case "type":
			email.Type = comparison.value
		case "primary":
			email.Primary = strings.EqualFold(comparison.value, "true")
		}
	}
	return email
}

// keepOnePrimary clears "primary" on every other address if the changed address is primary.
func keepOnePrimary(emails []federation.Email, changed int) {
	if !emails[changed].Primary {
		return
	}
	for i := range emails {
		emails[i].Primary = i == changed
	}
}
