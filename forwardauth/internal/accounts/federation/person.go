package federation

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxExternalID = 512
	maxEmails     = 10
)

// Person is a user as their provider sent them. The JSON form is both SCIM's and the one that is stored.
type Person struct {
	ID       string    `json:"-"` // the account's ID
	Active   bool      `json:"-"`
	Created  time.Time `json:"-"`
	Modified time.Time `json:"-"`

	UserName    string     `json:"userName"`
	ExternalID  string     `json:"externalId,omitempty"`
	DisplayName string     `json:"displayName,omitempty"`
	Name        PersonName `json:"name,omitzero"`
	Emails      []Email    `json:"emails,omitempty"`
}

// PersonName is SCIM's "name" attribute.
type PersonName struct {
	Formatted  string `json:"formatted,omitempty"`
	GivenName  string `json:"givenName,omitempty"`
	FamilyName string `json:"familyName,omitempty"`
}

// Email is one of a person's addresses.
type Email struct {
	Value   string `json:"value"`
	Type    string `json:"type,omitempty"`
	Primary bool   `json:"primary,omitempty"`
}

// provisioned is the stored record of a provisioned user.
type provisioned struct {
	Person
	// AccountName is the name that the account had when it was provisioned.
	AccountName string `json:"account_name"`
	// See [store.ProvisionedUser].
	awaitsLogin bool
	deleted     bool
}

func readProvisioned(row *store.ProvisionedUser) (*provisioned, error) {
	record := &provisioned{
		Person:      Person{ID: row.UserID, Created: row.CreatedAt, Modified: row.ModifiedAt},
		awaitsLogin: row.AwaitsLogin,
		deleted:     row.Deleted,
	}
	return record, json.Unmarshal([]byte(row.Body), record)
}

func (record *provisioned) save(tx *store.Tx, p *connector.Provider) error {
	body, err := json.Marshal(record)
	if err != nil {
		return err
	}
	return tx.SCIM().SaveUser(&store.ProvisionedUser{
		UserID:      record.ID,
		Provider:    p.Name,
		NameKey:     policy.Fold(record.UserName),
		ExternalKey: externalKey(record.ExternalID),
		EmailKey:    policy.Fold(record.email()),
		Body:        string(body),
		CreatedAt:   record.Created,
		ModifiedAt:  record.Modified,
		AwaitsLogin: record.awaitsLogin,
		Deleted:     record.deleted,
	})
}

// externalKey returns the lookup key of an external ID. It folds the case of a GUID, because systems disagree about it.
func externalKey(id string) string {
	if uuid.Validate(id) == nil {
		return policy.Fold(id)
	}
	return id
}

// validate refuses only an invalid userName or externalId. It truncates or drops other invalid attributes,
// because the same request may also deactivate the user, and that must not fail.
func (person *Person) validate() error {
	if err := checkIdentifiers("userName", person.UserName, policy.MaxUserName, person.ExternalID); err != nil {
		return err
	}
	for _, text := range []*string{&person.DisplayName, &person.Name.Formatted, &person.Name.GivenName, &person.Name.FamilyName} {
		*text = plaintext.Clean(*text, policy.MaxDisplayName)
	}
	// An address that is too long is dropped, since a truncated address could be someone else's.
	person.Emails = slices.DeleteFunc(person.Emails, func(email Email) bool {
		return email.Value == "" ||
			plaintext.Check(email.Value, policy.MaxUserName) != nil ||
			plaintext.Check(email.Type, policy.MaxName) != nil
	})
	person.Emails = person.Emails[:min(len(person.Emails), maxEmails)]
	return nil
}

func checkIdentifiers(attribute, name string, limit int, externalID string) error {
	if strings.TrimSpace(name) == "" {
		return refusal.Invalid("%s: it is required.", attribute)
	}
	if err := plaintext.Check(name, limit); err != nil {
		return refusal.Invalid("%s: %v.", attribute, err)
	}
	if err := plaintext.Check(externalID, maxExternalID); err != nil {
		return refusal.Invalid("externalId: %v.", err)
	}
	return nil
}

// email returns the primary address, or else the work address, or else the first one.
func (person *Person) email() string {
	if len(person.Emails) == 0 {
		return ""
	}
	i := slices.IndexFunc(person.Emails, func(email Email) bool { return email.Primary })
	if i < 0 {
		i = slices.IndexFunc(person.Emails, func(email Email) bool { return strings.EqualFold(email.Type, "work") })
	}
	return person.Emails[max(i, 0)].Value
}

// verifiedEmail returns the user's address and its domain if a login at the provider would count
// that address as verified. Otherwise it returns empty strings.
func (person *Person) verifiedEmail(p *connector.Provider) (email, domain string) {
	email = person.email()
	domain, err := policy.EmailDomain(email)
	if err != nil {
		return "", ""
	}
	if !withinDomains(p, email) {
		return "", ""
	}
	if p.Traits().UnverifiedSCIMEmail && !p.TrustEmail && !trustedForAddress(p, email) {
		return "", ""
	}
	return email, domain
}

// withinDomains reports whether a string is an email address that the provider's "domains" setting permits.
func withinDomains(p *connector.Provider, email string) bool {
	domain, err := policy.EmailDomain(email)
	return err == nil && (len(p.Domains) == 0 || slices.Contains(p.Domains, domain))
}

func (person *Person) displayName() string {
	whole := plaintext.Clean(strings.TrimSpace(person.Name.GivenName+" "+person.Name.FamilyName), policy.MaxDisplayName)
	return cmp.Or(person.DisplayName, person.Name.Formatted, whole)
}
