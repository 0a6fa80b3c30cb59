package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

const (
	maxClaims    = 32
	maxClaimName = 128
)

// claimName allows colons and slashes, because some apps expect claims that are named by a URL.
var claimName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_.:/-]*$`)

// reservedClaims are the claims that an app uses to validate a token or to find an account.
var reservedClaims = strings.Fields("iss sub aud exp nbf iat jti typ azp nonce auth_time acr amr sid at_hash c_hash s_hash " +
	"cnf act may_act events sub_jwk client_id scope active email email_verified")

// claimFields are the fields that a claim can hold. The assertion is available only to sites.
var claimFields = policy.FieldNames[:policy.AssertionField]

// AppClaim is a compiled entry of an app's "claims".
type AppClaim struct {
	Name  string
	Field policy.Field
	Rule  *policy.List // if set, the claim says whether the user matches, and Field is unused
}

func checkClaimName(name string) error {
	switch {
	case len(name) > maxClaimName || !claimName.MatchString(name):
		return fmt.Errorf("write a letter and then letters, digits and _ . : / -, at most %d in all", maxClaimName)
	case slices.Contains(reservedClaims, policy.Fold(name)): // some JSON parsers ignore case
		return errors.New("OpenID Connect gives it a meaning; choose another name")
	}
	return nil
}

func (v Vocabulary) compileClaims(all location, written map[string]string) []AppClaim {
	var claims []AppClaim
	all.limit(len(written), maxClaims)
	seen := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(written)) {
		at := all.key(name)
		value := written[name]
		claim := AppClaim{Name: name}
		at.check(name, checkClaimName(name))
		at.unique(seen, policy.Fold(name), "case does not count, so keep one")
		rule, err := v.userRule(value)
		position := slices.Index(claimFields, value)
		switch {
		case position >= 0:
			claim.Field = policy.Field(position)
		case value == policy.Nobody:
			claim.Rule = policy.NewList(nil, nil)
		case err == nil:
			claim.Rule = policy.NewList([]policy.Rule{rule}, v.Roles)
			written[name] = rule.String()
		case strings.Contains(value, ":"):
			at.fail("%v", err)
		default:
			at.check(value, errors.New("write one of "+strings.Join(claimFields, ", ")+", or a rule such as group:admins"))
		}
		claims = append(claims, claim)
	}
	return claims
}

func (v Vocabulary) compileScopeRules(all location, written map[string][]string) map[string]*policy.List {
	all.limit(len(written), maxAppListLength)
	lists := map[string]*policy.List{}
	for _, scope := range slices.Sorted(maps.Keys(written)) {
		at := all.key(scope)
		at.check(scope, policy.CheckScope(scope))
		if scope == "openid" {
			at.fail(`every login needs this scope: say who may sign in with "allow"`)
		}
		if len(written[scope]) == 0 {
			written[scope] = []string{}
			at.warn("is empty, so no person is granted the scope: add a rule")
		}
		lists[scope] = v.compileListWith(at, written[scope], v.userRule)
	}
	return lists
}

// userRule parses a rule that is matched against a user alone, without a request.
func (v Vocabulary) userRule(text string) (policy.Rule, error) {
	rule, err := v.parseRule(text)
	if err != nil {
		return rule, err
	}
	switch rule.Kind {
	case policy.Anyone, policy.SignedIn, policy.User, policy.Group, policy.Org, policy.Role, policy.Permission, policy.Domain:
		return rule, nil
	default:
		return rule, fmt.Errorf("%q says nothing of a person: name a user, a group, an org, a role, a permission or a domain", text)
	}
}
