package saml

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
)

const (
	soapClaims      = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"
	microsoftClaims = "http://schemas.microsoft.com/claims/"
)

// These are the attribute names that providers commonly use for each field. The first that is present is used.
var (
	// Unlike a uid or an email address, these ids are never reassigned to another person.
	subjectAttributes = []string{
		"urn:oasis:names:tc:SAML:attribute:subject-id", "urn:oasis:names:tc:SAML:attribute:pairwise-id",
		"urn:oid:1.3.6.1.4.1.5923.1.1.1.13", "eduPersonUniqueId", "urn:oid:1.3.6.1.4.1.5923.1.1.1.10", "eduPersonTargetedID",
	}
	usernameAttributes = []string{
		"urn:oid:0.9.2342.19200300.100.1.1",
		"uid",
		"username",
		"urn:oid:1.3.6.1.4.1.5923.1.1.1.6",
		"eduPersonPrincipalName",
		soapClaims + "name",
	}
	emailAttributes = []string{
		"urn:oid:0.9.2342.19200300.100.1.3",
		"mail",
		"email",
		"urn:oid:1.2.840.113549.1.9.1",
		soapClaims + "emailaddress",
	}
	nameAttributes = []string{
		"urn:oid:2.16.840.1.113730.3.1.241",
		"displayName",
		"http://schemas.microsoft.com/identity/claims/displayname",
		"urn:oid:2.5.4.3",
		"cn",
		"name",
	}
	givenAttributes  = []string{"urn:oid:2.5.4.42", "givenName", "firstName", soapClaims + "givenname"}
	familyAttributes = []string{"urn:oid:2.5.4.4", "sn", "lastName", soapClaims + "surname"}
	groupAttributes  = []string{
		"groups", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", "isMemberOf", "memberOf",
		"http://schemas.microsoft.com/ws/2008/06/identity/claims/groups", "http://schemas.xmlsoap.org/claims/Group",
	}
)

// multiFactorContexts are the authentication context classes that mean a login with two factors.
var multiFactorContexts = []string{
	"https://refeds.org/profile/mfa", microsoftClaims + "multipleauthn",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:MobileTwoFactorContract", "urn:oasis:names:tc:SAML:2.0:ac:classes:MobileTwoFactorUnregistered",
}

// attributes maps the name of each attribute in an assertion to its values.
type attributes map[string][]string

// values returns the values of the configured attribute or, if none is configured, of the first common one that is present.
func (a attributes) values(configured string, common []string) []string {
	if configured != "" {
		return a[configured]
	}
	for _, name := range common {
		if len(a[name]) > 0 {
			return a[name]
		}
	}
	return nil
}

// first returns the first of the values, or "".
func (a attributes) first(configured string, common []string) string {
	values := a.values(configured, common)
	if len(values) == 0 {
		return ""
	}
	return values[0]
}

func (s *serviceProvider) profileFromAssertion(assertion *samldoc.Assertion) (*connector.Profile, error) {
	subject, err := s.readSubject(assertion)
	if err != nil {
		return nil, err
	}
	received := attributes(assertion.Attributes)
	groups, err := s.readGroups(received)
	if err != nil {
		return nil, err
	}
	profile := &connector.Profile{
		Subject:         subject,
		Handle:          received.first(s.settings.Claims.Username, usernameAttributes),
		DisplayName:     received.first(s.settings.Claims.Name, nameAttributes),
		GivenName:       received.first("", givenAttributes),
		FamilyName:      received.first("", familyAttributes),
		Groups:          groups,
		SecondFactor:    isMultiFactor(assertion),
		AuthenticatedAt: assertion.AuthnInstant,
		SessionEnds:     assertion.SessionEnds,
		EmailReported:   true,
		GroupsReported:  true,
	}
	if profile.DisplayName == "" {
		profile.DisplayName = strings.TrimSpace(profile.GivenName + " " + profile.FamilyName)
	}
	if s.isEmailVerified(received) {
		profile.SetVerifiedEmail(s.readEmail(assertion))
	}
	return profile, nil
}

// readSubject returns the configured attribute, or else the NameID, or else a common attribute with a persistent id.
func (s *serviceProvider) readSubject(assertion *samldoc.Assertion) (string, error) {
	received := attributes(assertion.Attributes)
	subjects := received.values(s.settings.Claims.Subject, subjectAttributes)
	if s.settings.Claims.Subject == "" && assertion.NameID != "" {
		subjects = []string{assertion.NameID}
	}
	if len(subjects) != 1 || !connector.IsValidSubject(subjects[0]) {
		const advice = `send a NameID that is not transient, or have "claims.subject" name one of its attributes`
		names := fmt.Sprintf("%q", slices.Sorted(maps.Keys(received)))
		return "", fmt.Errorf("it has no one lasting id for the person: %s, %.1000s", advice, names)
	}
	return subjects[0], nil
}

func (s *serviceProvider) readGroups(received attributes) ([]string, error) {
	groups, err := connector.ClaimNames(asClaim(received.values(s.settings.Claims.Groups, groupAttributes)))
	if err != nil {
		return nil, fmt.Errorf("its attribute of groups cannot be read: %w", err)
	}
	// If omitted groups counted as no groups, the person would bypass a rule that denies one of them.
	if len(groups) == 0 && len(received[microsoftClaims+"groups.link"]) > 0 {
		return nil, errors.New("the provider left the groups out, as Entra does above 150: have it send only those assigned to the application")
	}
	return groups, nil
}

// asClaim converts the values of an attribute to the form of a JSON claim: a string if there is one, and otherwise a list.
func asClaim(values []string) any {
	if len(values) == 1 {
		return values[0]
	}
	items := make([]any, len(values))
	for i, value := range values {
		items[i] = value
	}
	return items
}

func (s *serviceProvider) readEmail(assertion *samldoc.Assertion) string {
	email := attributes(assertion.Attributes).first(s.settings.Claims.Email, emailAttributes)
	if email == "" && s.settings.Claims.Email == "" && assertion.NameIDIsEmail {
		return assertion.NameID
	}
	return email
}

// isEmailVerified applies "trust_email" only if the attribute is missing. It never overrides the provider's "false".
func (s *serviceProvider) isEmailVerified(received attributes) bool {
	verified := received.first(s.settings.Claims.EmailVerified, nil)
	if verified == "" {
		return s.settings.TrustEmail
	}
	return strings.EqualFold(verified, "true")
}

func isMultiFactor(assertion *samldoc.Assertion) bool {
	if slices.Contains(multiFactorContexts, assertion.AuthnContextClass) {
		return true
	}
	return slices.Contains(assertion.Attributes[microsoftClaims+"authnmethodsreferences"], microsoftClaims+"multipleauthn")
}
