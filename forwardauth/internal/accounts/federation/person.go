package federation

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxExternalID = 512
	maxEmails     = 10
)

// Person is an account as its provider sent it. The JSON is both stored and SCIM's.
type Person struct {
	ID                string    `json:"-"` // the account's
	Active            bool      `json:"-"`
	Created, Modified time.Time `json:"-"`

	UserName    string     `json:"userName"`
	ExternalID  string     `json:"externalId,omitempty"`
	DisplayName string     `json:"displayName,omitempty"`
	Name        PersonName `json:"name,omitzero"`
	Emails      []Email    `json:"emails,omitempty"`
}

// PersonName is a name in parts.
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

// provisioned is a person's record.
type provisioned struct {
	Person
	// AccountName is what the account was called on the provider's word.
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
		UserID: record.ID, Provider: p.Name, NameKey: policy.Fold(record.UserName), ExternalKey: externalKey(record.ExternalID),
		EmailKey: policy.Fold(record.email()), Body: string(body), CreatedAt: record.Created, ModifiedAt: record.Modified,
		AwaitsLogin: record.awaitsLogin, Deleted: record.deleted,
	})
}

// externalKey folds a GUID, which one system spells in capitals and the next does not.
func externalKey(id string) string {
	if uuid.Validate(id) == nil {
		return policy.Fold(id)
	}
	return id
}

// validate refuses only for what a person is found by. The rest is cut to size, since
// the same request may be the one that switches them off.
func (person *Person) validate() error {
	if err := checkIdentifiers("userName", person.UserName, policy.MaxUserName, person.ExternalID); err != nil {
		return err
	}
	for _, text := range []*string{&person.DisplayName, &person.Name.Formatted, &person.Name.GivenName, &person.Name.FamilyName} {
		*text = plaintext.Clean(*text, policy.MaxDisplayName)
	}
	// An address is left out whole: a part of it would be another's.
	person.Emails = slices.DeleteFunc(person.Emails, func(email Email) bool {
		return email.Value == "" ||
			errors.Join(plaintext.Check(email.Value, policy.MaxUserName), plaintext.Check(email.Type, policy.MaxName)) != nil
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

// email is the primary address, or else that at work, or else the first.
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

// verifiedEmail is the address if it counts as verified, as far as it would at a login.
func (person *Person) verifiedEmail(p *connector.Provider) (email, domain string) {
	email = person.email()
	domain, err := policy.EmailDomain(email)
	if err != nil || !withinDomains(p, email) || p.Type == config.Entra && !p.TrustEmail && !trustedForAddress(p, email) {
		return "", ""
	}
	return email, domain
}

// withinDomains reports that a text is an address which a login at the provider could bring.
func withinDomains(p *connector.Provider, email string) bool {
	domain, err := policy.EmailDomain(email)
	return err == nil && (len(p.Domains) == 0 || slices.Contains(p.Domains, domain))
}

func (person *Person) displayName() string {
	whole := plaintext.Clean(strings.TrimSpace(person.Name.GivenName+" "+person.Name.FamilyName), policy.MaxDisplayName)
	return cmp.Or(person.DisplayName, person.Name.Formatted, whole)
}
