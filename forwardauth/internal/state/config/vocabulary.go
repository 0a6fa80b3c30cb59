package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

const maxPermissionsPerRole = 1000

// Vocabulary holds the roles, permissions and apps that rules may refer to. Its methods validate sites, apps and roles
// in the same way whether they come from the config file or from an admin.
type Vocabulary struct {
	Catalogue policy.Catalogue
	Roles     policy.Roles
	Apps      map[string]bool
	// Lenient accepts roles and apps that do not exist, because a stored rule can outlive what it refers to.
	Lenient bool
}

// CheckRole validates a role's name and its permissions.
func (v Vocabulary) CheckRole(name string, permissions []string) error {
	at := location{report: &report{}, path: "permissions"}
	v.validateRole(at, name, permissions)
	return at.err()
}

func (v Vocabulary) validateRole(at location, name string, permissions []string) {
	at.check(name, policy.CheckName(name))
	at.limit(len(permissions), maxPermissionsPerRole)
	at.each(permissions, v.Catalogue.Check)
}

// KnownRole returns an error that lists the roles, unless name is one of them.
func (v Vocabulary) KnownRole(name string) error {
	if _, known := v.Roles[name]; known || v.Lenient {
		return nil
	}
	names := slices.Sorted(maps.Keys(v.Roles))
	return fmt.Errorf(`there is no role %q; declare it under "roles", or use one of %s`, name, strings.Join(names[:min(len(names), 20)], ", "))
}

// CompileRequire validates the rules that a proxy requires, and rewrites them in their canonical form.
func (v Vocabulary) CompileRequire(texts []string) (*policy.List, error) {
	at := location{report: &report{}, path: "require"}
	list := v.compileList(at, texts)
	return list, at.err()
}

// compileList compiles rules, and rewrites the texts in their canonical form. It returns nil for a nil list.
func (v Vocabulary) compileList(at location, texts []string) *policy.List {
	return v.compileListWith(at, texts, v.parseRule)
}

func (v Vocabulary) compileListWith(at location, texts []string, read func(string) (policy.Rule, error)) *policy.List {
	if texts == nil {
		return nil
	}
	at.limit(len(texts), maxListLength)
	rules := make([]policy.Rule, 0, len(texts))
	for i, text := range texts {
		rule, err := read(text)
		if err != nil {
			at.index(i).fail("%v", err)
			continue
		}
		rules = append(rules, rule)
		texts[i] = rule.String()
	}
	return policy.NewList(rules, v.Roles)
}

// parseRule parses a rule, and checks that a role or a permission in it is known.
func (v Vocabulary) parseRule(text string) (policy.Rule, error) {
	rule, err := policy.ParseRule(text)
	if err != nil {
		return rule, err
	}
	switch rule.Kind {
	case policy.Role:
		return rule, v.KnownRole(rule.Value)
	case policy.Permission:
		return rule, v.Catalogue.Check(rule.Value)
	default:
		return rule, nil
	}
}

func (s *Settings) validateRoles(roles location) Vocabulary {
	vocabulary := Vocabulary{Catalogue: s.Permissions, Roles: policy.Roles{AdminRole: nil}, Apps: map[string]bool{}}
	roles.limit(len(s.Roles), maxListLength)
	for _, name := range slices.Sorted(maps.Keys(s.Roles)) {
		vocabulary.validateRole(roles.key(name), name, s.Roles[name])
		vocabulary.Roles[name] = s.Roles[name]
	}
	for _, app := range s.Apps {
		vocabulary.Apps[app.Name] = true
	}
	return vocabulary
}
