package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

const maxPermissionsPerRole = 1000

// Vocabulary is what rules may name. It vets sites, apps and roles in the same
// way whether they come from the config file or from an admin.
type Vocabulary struct {
	Catalogue policy.Catalogue
	Roles     policy.Roles
	Apps      map[string]bool
	// Lenient lets a stored rule outlive a role or an app that it names.
	Lenient bool
}

// CheckRole vets a role and its permissions.
func (v Vocabulary) CheckRole(name string, permissions []string) error {
	a := at{report: &report{}, path: "permissions"}
	v.vetRole(a, name, permissions)
	return a.err()
}

func (v Vocabulary) vetRole(a at, name string, permissions []string) {
	a.check(name, policy.CheckName(name))
	a.limit(len(permissions), maxPermissionsPerRole)
	a.each(permissions, v.Catalogue.Check)
}

// KnownRole returns an error that lists the roles, unless name is one of them.
func (v Vocabulary) KnownRole(name string) error {
	if _, known := v.Roles[name]; known || v.Lenient {
		return nil
	}
	names := slices.Sorted(maps.Keys(v.Roles))
	return fmt.Errorf(`there is no role %q; declare it under "roles", or use one of %s`, name, strings.Join(names[:min(len(names), 20)], ", "))
}

// CompileRequire vets the rules that a proxy requires, and rewrites them in their plain spelling.
func (v Vocabulary) CompileRequire(texts []string) (*policy.List, error) {
	a := at{report: &report{}, path: "require"}
	list := v.list(a, texts)
	return list, a.err()
}

// list compiles rules and rewrites them in their plain spelling. Nil stays nil.
func (v Vocabulary) list(a at, texts []string) *policy.List { return v.listOf(a, texts, v.rule) }

func (v Vocabulary) listOf(a at, texts []string, read func(string) (policy.Rule, error)) *policy.List {
	if texts == nil {
		return nil
	}
	a.limit(len(texts), maxListLength)
	rules := make([]policy.Rule, 0, len(texts))
	for i, text := range texts {
		rule, err := read(text)
		if err != nil {
			a.index(i).fail("%v", err)
			continue
		}
		rules = append(rules, rule)
		texts[i] = rule.String()
	}
	return policy.NewList(rules, v.Roles)
}

func (v Vocabulary) rule(text string) (policy.Rule, error) {
	rule, err := policy.ParseRule(text)
	switch {
	case err != nil:
	case rule.Kind == policy.Role:
		err = v.KnownRole(rule.Value)
	case rule.Kind == policy.Permission:
		err = v.Catalogue.Check(rule.Value)
	}
	return rule, err
}
