package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// level compiles the rules that sites, paths and apps have in common.
func (v Vocabulary) level(a at, written *Path) policy.Level {
	if len(written.SecondFactorUnless) > 0 && !written.SecondFactor {
		a.key("second_factor_unless").fail(`lifts only a "second_factor" that stands beside it: set that here, or remove this`)
	}
	if written.Require != nil && len(written.Require) == 0 {
		a.key("require").warn("is empty, so it admits nobody: add a rule, or remove it")
	}
	return policy.Level{
		Allow: v.list(
			a.key("allow"),
			written.Allow,
		),
		Deny:                   v.list(a.key("deny"), written.Deny),
		Require:                v.list(a.key("require"), written.Require),
		SecondFactor:           written.SecondFactor,
		TokensSkipSecondFactor: written.TokensSkipSecondFactor,
		SecondFactorUnless:     v.list(a.key("second_factor_unless"), written.SecondFactorUnless),
	}
}

func (v Vocabulary) paths(list at, written []Path, site *policy.Site) {
	list.limit(len(written), maxListLength)
	seen := map[string]map[string]bool{"prefix": {}, "exact": {}, "regex": {}}
	regexes := 0
	size := 0
	for i := range written {
		if written[i].Regex != "" {
			regexes++
		}
		level := v.path(list.index(i), &written[i], seen)
		site.AddPath(level)
		if level.Regex != nil {
			size += level.Regex.Size
		}
		if regexes > policy.MaxRegexes || size > policy.MaxRegexSize {
			list.index(
				i,
			).key(
				"regex",
			).fail(
				`is too much: a site may have %d regexes, of %d instructions in all; use "prefix" or "exact", and + or * in place of long counts`,
				policy.MaxRegexes,
				policy.MaxRegexSize,
			)
			return
		}
	}
}

func (v Vocabulary) path(a at, written *Path, seen map[string]map[string]bool) *policy.Level {
	level := v.level(a, written)
	key, covered := vetEntry(a, written, &level)
	for i, method := range written.Methods {
		written.Methods[i] = strings.ToUpper(method)
		if !policy.IsMethod(written.Methods[i]) {
			a.key("methods").index(i).fail("%q is not a method: write GET, POST and the like", method)
		}
	}
	level.Methods = written.Methods
	methods := slices.Clone(written.Methods)
	if len(methods) == 0 {
		methods = []string{""}
	} else if slices.Contains(methods, "GET") && !slices.Contains(methods, "HEAD") {
		methods = append(methods, "HEAD")
	}
	for _, method := range methods {
		if covered != "" {
			a.key(key).unique(seen[key], strings.TrimSpace(method+" "+covered), "merge the two")
		}
	}
	switch {
	case written.Allow != nil || len(written.Deny) > 0 || written.Require != nil || written.SecondFactor:
	case written.TokensSkipSecondFactor:
		a.key("tokens_skip_second_factor").fail(skipsNothing)
	default:
		a.fail(`changes nothing: add "allow", "deny", "require" or "second_factor"`)
	}
	return &level
}

// vetEntry reads what a path covers. It returns the key that says so and, unless
// that is wrong, a text that is the same for entries that cannot be told apart.
func vetEntry(a at, written *Path, level *policy.Level) (key, covered string) {
	var err error
	switch {
	case written.Prefix+written.Exact+written.Regex != cmp.Or(written.Prefix, written.Exact, written.Regex):
		a.fail(`has more than one of "prefix", "exact" and "regex": give each an entry of its own`)
	case written.Regex != "":
		if level.Regex, err = policy.ParseRegex(written.Regex); a.key("regex").check(written.Regex, err) {
			return "regex", written.Regex
		}
	case written.Exact != "":
		if level.Exact, err = policy.ParseExact(written.Exact); a.key("exact").check(written.Exact, err) {
			written.Exact = level.Exact
			return "exact", cmp.Or(policy.ExactKey(level.Exact), "/")
		}
	default:
		if level.Prefix, err = policy.ParsePrefix(written.Prefix); a.key("prefix").check(written.Prefix, err) {
			written.Prefix = level.Prefix
			return "prefix", policy.FoldPath(level.Prefix)
		}
	}
	return "", ""
}

// eachRule visits the rules of every list.
func eachRule(a at, p *Path, visit func(a at, rule string, denies bool)) {
	for _, list := range []struct {
		key   string
		rules []string
	}{{key: "allow", rules: p.Allow}, {key: "deny", rules: p.Deny}, {key: "require", rules: p.Require}, {key: "second_factor_unless", rules: p.SecondFactorUnless}} {
		for i, rule := range list.rules {
			visit(a.key(list.key).index(i), rule, list.key == "deny")
		}
	}
}
