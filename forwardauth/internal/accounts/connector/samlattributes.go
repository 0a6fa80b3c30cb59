package connector

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
)

const (
	soapClaims      = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"
	microsoftClaims = "http://schemas.microsoft.com/claims/"
)

// The names under which providers send each fact. The first that is there counts.
var (
	// These ids are never given to a second person, as a uid or an email may be.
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

// multiFactorContexts are the ways of signing in that take two factors.
var multiFactorContexts = []string{
	"https://refeds.org/profile/mfa", microsoftClaims + "multipleauthn",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:MobileTwoFactorContract", "urn:oasis:names:tc:SAML:2.0:ac:classes:MobileTwoFactorUnregistered",
}

type attributes map[string][]string

// all returns the values of the attribute that the config names, or else of a usual one.
func (a attributes) all(configured string, usual []string) []string {
	if configured != "" {
		return a[configured]
	}
	for _, name := range usual {
		if len(a[name]) > 0 {
			return a[name]
		}
	}
	return nil
}

func (a attributes) first(configured string, usual []string) string {
	return cmp.Or(a.all(configured, usual)...)
}

// readAttributes makes a profile of an assertion.
func (p *Provider) readAttributes(assertion *samldoc.Assertion) (*Profile, error) {
	given := attributes(assertion.Attributes)
	subjects := given.all(p.Claims.Subject, subjectAttributes)
	if p.Claims.Subject == "" && assertion.NameID != "" {
		subjects = []string{assertion.NameID}
	}
	if len(subjects) != 1 || plaintext.Check(subjects[0], maxSubject) != nil {
		return nil, fmt.Errorf(
			`it has no one lasting id for the person: send a NameID that is not transient, or have "claims.subject" name one of its attributes, %.1000s`,
			fmt.Sprintf("%q", slices.Sorted(maps.Keys(given))),
		)
	}
	groups, err := namesInAttribute(given.all(p.Claims.Groups, groupAttributes))
	if err != nil {
		return nil, fmt.Errorf("its attribute of groups cannot be read: %w", err)
	}
	profile := &Profile{
		Subject: subjects[0], Handle: given.first(p.Claims.Username, usernameAttributes), Groups: groups,
		GivenName: given.first("", givenAttributes), FamilyName: given.first("", familyAttributes),
		AuthenticatedAt: assertion.ProvedAt, SessionEnds: assertion.SessionEnds, SaysEmail: true, SaysGroups: true,
	}
	// Taken as no groups, it would get past a rule that denies one.
	if len(profile.Groups) == 0 && len(given[microsoftClaims+"groups.link"]) > 0 {
		return nil, errors.New("the provider left the groups out, as Entra does above 150: have it send only those assigned to the application")
	}
	profile.DisplayName = cmp.Or(given.first(p.Claims.Name, nameAttributes), strings.TrimSpace(profile.GivenName+" "+profile.FamilyName))
	email := given.first(p.Claims.Email, emailAttributes)
	if email == "" && p.Claims.Email == "" && assertion.NameIDIsEmail {
		email = assertion.NameID
	}
	if verified := given.first(p.Claims.EmailVerified, nil); strings.EqualFold(verified, "true") || verified == "" && p.TrustEmail {
		profile.setEmail(email)
	}
	profile.SecondFactor = slices.Contains(multiFactorContexts, assertion.ProvedBy) ||
		slices.Contains(given[microsoftClaims+"authnmethodsreferences"], microsoftClaims+"multipleauthn")
	return profile, nil
}
