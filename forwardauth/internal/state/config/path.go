package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// level compiles the rules that sites, paths and apps have in common.
func (v Vocabulary) compileLevel(at location, written *Path) policy.Level {
	if len(written.SecondFactorUnless) > 0 && !written.SecondFactor {
		at.key("second_factor_unless").fail(`lifts only a "second_factor" that stands beside it: set that here, or remove this`)
	}
	if written.Require != nil && len(written.Require) == 0 {
		at.key("require").warn("is empty, so it admits nobody: add a rule, or remove it")
	}
	return policy.Level{
		Allow:                  v.compileList(at.key("allow"), written.Allow),
		Deny:                   v.compileList(at.key("deny"), written.Deny),
		Require:                v.compileList(at.key("require"), written.Require),
		SecondFactor:           written.SecondFactor,
		TokensSkipSecondFactor: written.TokensSkipSecondFactor,
		SecondFactorUnless:     v.compileList(at.key("second_factor_unless"), written.SecondFactorUnless),
	}
}

func (v Vocabulary) compilePaths(list location, written []Path, site *policy.Site) {
	list.limit(len(written), maxListLength)
	seen := map[string]map[string]bool{"prefix": {}, "exact": {}, "regex": {}}
	regexes := 0
	size := 0
	for i := range written {
		if written[i].Regex != "" {
			regexes++
		}
		level := v.compilePath(list.index(i), &written[i], seen)
		site.AddPath(level)
		if level.Regex != nil {
			size += level.Regex.Size
		}
		if regexes > policy.MaxRegexes || size > policy.MaxRegexSize {
			const tooMuch = `is too much: a site may have %d regexes, of %d instructions in all; ` +
				`use "prefix" or "exact", and + or * in place of long counts`
			list.index(i).key("regex").fail(tooMuch, policy.MaxRegexes, policy.MaxRegexSize)
			return
		}
	}
}

func (v Vocabulary) compilePath(at location, written *Path, seen map[string]map[string]bool) *policy.Level {
	level := v.compileLevel(at, written)
	key, covered := validateEntry(at, written, &level)
	for i, method := range written.Methods {
		written.Methods[i] = strings.ToUpper(method)
		if !policy.IsMethod(written.Methods[i]) {
			at.key("methods").index(i).fail("%q is not a method: write GET, POST and the like", method)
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
			at.key(key).unique(seen[key], strings.TrimSpace(method+" "+covered), "merge the two")
		}
	}
	hasEffect := written.Allow != nil || len(written.Deny) > 0 || written.Require != nil || written.SecondFactor
	switch {
	case hasEffect:
	case written.TokensSkipSecondFactor:
		at.key("tokens_skip_second_factor").fail(uselessExemption)
	default:
		at.fail(`changes nothing: add "allow", "deny", "require" or "second_factor"`)
	}
	return &level
}

// validateEntry parses the prefix, exact path or regex of an entry into level. It returns the key of that setting, and a
// text that is the same for entries that cover the same paths. Both are empty if the setting is invalid.
func validateEntry(at location, written *Path, level *policy.Level) (key, covered string) {
	var err error
	given := slices.DeleteFunc([]string{written.Prefix, written.Exact, written.Regex}, func(text string) bool { return text == "" })
	switch {
	case len(given) > 1:
		at.fail(`has more than one of "prefix", "exact" and "regex": give each an entry of its own`)
	case written.Regex != "":
		level.Regex, err = policy.ParseRegex(written.Regex)
		if at.key("regex").check(written.Regex, err) {
			return "regex", written.Regex
		}
	case written.Exact != "":
		level.Exact, err = policy.ParseExact(written.Exact)
		if at.key("exact").check(written.Exact, err) {
			written.Exact = level.Exact
			return "exact", cmp.Or(policy.ExactKey(level.Exact), "/")
		}
	default:
		level.Prefix, err = policy.ParsePrefix(written.Prefix)
		if at.key("prefix").check(written.Prefix, err) {
			written.Prefix = level.Prefix
			return "prefix", policy.FoldPath(level.Prefix)
		}
	}
	return "", ""
}

// eachRule calls visit for each rule in each of a level's lists.
func eachRule(at location, level *Path, visit func(at location, rule string, denies bool)) {
	visitList := func(key string, rules []string) {
		for i, rule := range rules {
			visit(at.key(key).index(i), rule, key == "deny")
		}
	}
	visitList("allow", level.Allow)
	visitList("deny", level.Deny)
	visitList("require", level.Require)
	visitList("second_factor_unless", level.SecondFactorUnless)
}
