package connector

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
)

const maxSubject = 512

// claims is a token's or a user-info answer's JSON.
type claims map[string]any

// UnmarshalJSON keeps numbers as written: a float would merge two large ids.
func (c *claims) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder.Decode((*map[string]any)(c))
}

// get tries a name as written first, since URL-shaped names hold dots.
func (c claims) get(name string) any {
	if value, found := c[name]; found {
		return value
	}
	for i := range len(name) {
		if name[i] != '.' {
			continue
		}
		if inner, nested := c[name[:i]].(map[string]any); nested {
			if value := claims(inner).get(name[i+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

func (c claims) text(name string) string { return asText(c.get(name)) }

func asText(value any) string {
	switch value := value.(type) {
	case string:
		return value
	case json.Number:
		return value.String()
	case bool:
		return strconv.FormatBool(value)
	}
	return ""
}

// list reads a string, a list of strings, a list of objects with a name or an id, or such a list inside a string.
func (c claims) list(name string) ([]string, error) {
	value := c.get(name)
	if value == nil || value == "" {
		return nil, nil
	}
	var names []string
	var err error
	if items, isList := value.([]any); isList {
		names, err = namesInList(items)
	} else {
		names, err = namesInValue(value)
	}
	if err != nil {
		return nil, fmt.Errorf("the claim %q cannot be read: %w", name, err)
	}
	return names, nil
}

func (p *Provider) emailClaim() string    { return cmp.Or(p.Claims.Email, "email") }
func (p *Provider) verifiedClaim() string { return cmp.Or(p.Claims.EmailVerified, "email_verified") }
func (p *Provider) groupsClaim() string   { return cmp.Or(p.Claims.Groups, "groups") }

// readClaims makes a profile of the claims that the config names, or the standard ones.
func (p *Provider) readClaims(c claims) (profile *Profile, err error) {
	profile = &Profile{
		Subject: c.text(cmp.Or(p.Claims.Subject, "sub")), Handle: c.text(cmp.Or(p.Claims.Username, "preferred_username")),
		DisplayName: c.text(cmp.Or(p.Claims.Name, "name")), SessionID: c.text("sid"),
		SaysEmail: c.get(p.emailClaim()) != nil, SaysGroups: c.get(p.groupsClaim()) != nil,
		GivenName: c.text("given_name"), FamilyName: c.text("family_name"), Picture: c.text("picture"),
		HandleIsTheirs: p.uniqueHandles,
	}
	if p.freeFormProfile && p.Claims.Subject == "" {
		profile.Subject = cmp.Or(profile.Subject, c.text("id"))
	}
	if profile.Subject == "" || plaintext.Check(profile.Subject, maxSubject) != nil {
		return nil, errors.New(`the provider gave no usable subject; "claims.subject" names where it is`)
	}
	// Trust stands in for silence only: "false" is believed.
	if verified := c.get(p.verifiedClaim()); strings.EqualFold(asText(verified), "true") || verified == nil && p.TrustEmail {
		profile.setEmail(c.text(p.emailClaim()))
	}
	if seconds, err := strconv.ParseInt(c.text("auth_time"), 10, 64); err == nil && seconds > 0 {
		profile.AuthenticatedAt = time.Unix(seconds, 0)
	}
	methods, _ := c.list("amr")
	profile.SecondFactor = isMultiFactor(methods)
	profile.Groups, err = c.list(p.groupsClaim())
	return profile, err
}

// setEmail takes an address that the provider has verified, unless it is malformed.
func (profile *Profile) setEmail(email string) {
	if domain, err := policy.EmailDomain(email); err == nil {
		profile.Email = email
		profile.Domain = domain
	}
}

// isMultiFactor reads RFC 8176 methods. A one-time code alone is one factor.
func isMultiFactor(methods []string) bool {
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(methods, func(method string) bool { return slices.Contains(wanted, method) })
	}
	return has("mfa") || has("pwd", "pin", "fpt", "face") && has("otp", "hwk", "swk", "sms", "sc")
}
