package oauth

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
)

// claims is the JSON object in a token or in a user info response.
type claims map[string]any

// UnmarshalJSON keeps numbers as they were written. As floats, two large ids could become equal.
func (c *claims) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder.Decode((*map[string]any)(c))
}

// get returns a claim, or nil. A name with dots can be a path into nested objects. It is tried as a plain name first,
// because names in the form of a URL contain dots too.
func (c claims) get(name string) any {
	if value, found := c[name]; found {
		return value
	}
	for i := range len(name) {
		if name[i] != '.' {
			continue
		}
		nested, isObject := c[name[:i]].(map[string]any)
		if !isObject {
			continue
		}
		if value := claims(nested).get(name[i+1:]); value != nil {
			return value
		}
	}
	return nil
}

func (c claims) text(name string) string {
	return connector.ClaimText(c.get(name))
}

// list returns the names in a claim, in any of the forms that [connector.ClaimNames] accepts.
func (c claims) list(name string) ([]string, error) {
	value := c.get(name)
	if value == nil || value == "" {
		return nil, nil
	}
	names, err := connector.ClaimNames(value)
	if err != nil {
		return nil, fmt.Errorf("the claim %q cannot be read: %w", name, err)
	}
	return names, nil
}

func (c *client) emailClaim() string {
	return cmp.Or(c.settings.Claims.Email, "email")
}

func (c *client) emailVerifiedClaim() string {
	return cmp.Or(c.settings.Claims.EmailVerified, "email_verified")
}

func (c *client) groupsClaim() string {
	return cmp.Or(c.settings.Claims.Groups, "groups")
}

// profileFromClaims builds a profile from the claims that the configuration names, or else from the standard ones. If
// only the groups cannot be read, it returns the profile with the error, so that a re-check can still compare the subject.
func (c *client) profileFromClaims(received claims) (*connector.Profile, error) {
	configured := c.settings.Claims
	subject := received.text(cmp.Or(configured.Subject, "sub"))
	if subject == "" && configured.Subject == "" && c.variant.subjectMayBeID {
		subject = received.text("id")
	}
	if !connector.IsValidSubject(subject) {
		return nil, errors.New(`the provider gave no usable subject; "claims.subject" names where it is`)
	}
	// An "amr" claim that cannot be read counts as one factor.
	methods, _ := received.list("amr")
	profile := &connector.Profile{
		Subject:        subject,
		Handle:         received.text(cmp.Or(configured.Username, "preferred_username")),
		HandleIsUnique: c.variant.uniqueHandles,
		DisplayName:    received.text(cmp.Or(configured.Name, "name")),
		GivenName:      received.text("given_name"),
		FamilyName:     received.text("family_name"),
		Picture:        received.text("picture"),
		SecondFactor:   isMultiFactor(methods),
		EmailReported:  received.get(c.emailClaim()) != nil,
		GroupsReported: received.get(c.groupsClaim()) != nil,
		SessionID:      received.text("sid"),
	}
	if c.isEmailVerified(received) {
		profile.SetVerifiedEmail(received.text(c.emailClaim()))
	}
	authTime, err := strconv.ParseInt(received.text("auth_time"), 10, 64)
	if err == nil && authTime > 0 {
		profile.AuthenticatedAt = time.Unix(authTime, 0)
	}
	profile.Groups, err = received.list(c.groupsClaim())
	return profile, err
}

// isEmailVerified applies "trust_email" only if the claim is missing. It never overrides the provider's "false".
func (c *client) isEmailVerified(received claims) bool {
	verified := received.get(c.emailVerifiedClaim())
	if verified == nil {
		return c.settings.TrustEmail
	}
	return strings.EqualFold(connector.ClaimText(verified), "true")
}

// isMultiFactor reports whether authentication methods (RFC 8176) amount to two factors. A one-time code alone does not.
func isMultiFactor(methods []string) bool {
	hasFirst := false
	hasSecond := false
	for _, method := range methods {
		switch method {
		case "mfa":
			return true
		case "pwd", "pin", "fpt", "face":
			hasFirst = true
		case "otp", "hwk", "swk", "sms", "sc":
			hasSecond = true
		}
	}
	return hasFirst && hasSecond
}
