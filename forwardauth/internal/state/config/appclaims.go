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

// What an app is told of a person, and may be granted for one: its "claims" and its "scope_rules".

const (
	maxClaims    = 32
	maxClaimName = 128
)

// Some apps want a URL for a name.
var claimName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_.:/-]*$`)

// reservedClaims are those by which an app judges a token, or finds an account.
var reservedClaims = strings.Fields("iss sub aud exp nbf iat jti typ azp nonce auth_time acr amr sid at_hash c_hash s_hash " +
	"cnf act may_act events sub_jwk client_id scope active email email_verified")

// claimFields leaves out the assertion, which is a site's.
var claimFields = policy.FieldNames[:policy.AssertionField]

// AppClaim is one of an app's own claims.
type AppClaim struct {
	Name  string
	Field policy.Field
	Rule  *policy.List // in place of a field
}

func checkClaimName(name string) error {
	switch {
	case len(name) > maxClaimName || !claimName.MatchString(name):
		return fmt.Errorf("write a letter and then letters, digits and _ . : / -, at most %d in all", maxClaimName)
	case slices.Contains(reservedClaims, policy.Fold(name)): // some JSON readers pass over case
		return errors.New("OpenID Connect gives it a meaning; choose another name")
	}
	return nil
}

func (v Vocabulary) claims(all at, written map[string]string) (claims []AppClaim) {
	all.limit(len(written), maxClaims)
	seen := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(written)) {
		a := all.key(name)
		value := written[name]
		claim := AppClaim{Name: name}
		a.check(name, checkClaimName(name))
		a.unique(seen, policy.Fold(name), "case does not count, so keep one")
		rule, err := v.personalRule(value)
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
			a.fail("%v", err)
		default:
			a.check(value, errors.New("write one of "+strings.Join(claimFields, ", ")+", or a rule such as group:admins"))
		}
		claims = append(claims, claim)
	}
	return claims
}

func (v Vocabulary) scopeRules(all at, written map[string][]string) map[string]*policy.List {
	all.limit(len(written), maxAppListLength)
	lists := map[string]*policy.List{}
	for _, scope := range slices.Sorted(maps.Keys(written)) {
		a := all.key(scope)
		a.check(scope, policy.CheckScope(scope))
		if scope == "openid" {
			a.fail(`every login needs this scope: say who may sign in with "allow"`)
		}
		if len(written[scope]) == 0 {
			written[scope] = []string{}
			a.warn("is empty, so no person is granted the scope: add a rule")
		}
		lists[scope] = v.listOf(a, written[scope], v.personalRule)
	}
	return lists
}

// personalRule reads a rule that is judged with no request in sight.
func (v Vocabulary) personalRule(text string) (policy.Rule, error) {
	rule, err := v.rule(text)
	if rule.Kind == policy.Network || rule.Kind == policy.Scope {
		err = fmt.Errorf("%q says nothing of a person: name a user, a group, an org, a role, a permission or a domain", text)
	}
	return rule, err
}
