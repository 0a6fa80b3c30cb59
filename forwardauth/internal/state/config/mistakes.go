package config

import (
	"cmp"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// This file warns about settings that are valid but probably mistaken, often because they were copied from a product
// in which they mean something else.

// BoundAdminAdvice follows the name of a role such as admin@group:ops in a sentence.
const BoundAdminAdvice = `gives no admin rights, because "admin" counts only without a group or an organisation: ` +
	`write "admin" for a full admin, or declare a role with another name for the team`

var (
	// secretDigest matches the prefixes of the modular crypt format, and Authelia's marker for a secret that is not hashed.
	secretDigest = regexp.MustCompile(`^\$(pbkdf2[a-z0-9-]*|argon2(id|i|d)|scrypt|bcrypt-sha256|2[abxy]?|[156y]|apr1|plaintext)\$`)
	// queryParameter matches the text of a regex that spells out a query, as in `\?page=admin`.
	queryParameter = regexp.MustCompile(`\\\?\w+=`)
	// usualMonths are counts that are common as months, and unlikely as minutes.
	usualMonths = []time.Duration{1, 2, 3, 4, 6, 12}
)

// IsBoundAdmin reports whether a role, as a user holds it, is admin within a group or an organisation.
func IsBoundAdmin(binding string) bool {
	return strings.HasPrefix(binding, AdminRole+"@")
}

func warnOfBoundAdmin(at location, level *Path) {
	eachRule(at, level, func(at location, rule string, _ bool) {
		binding, isRole := strings.CutPrefix(rule, policy.Role+":")
		if isRole && IsBoundAdmin(binding) {
			at.warn("%q %s", binding, BoundAdminAdvice)
		}
	})
}

// warnOfRegex warns about a regex that seems to be written for a product that searches the whole URL.
func warnOfRegex(at location, text string) {
	if text == "" {
		return
	}
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return // validation reports it
	}
	if needsQuestionMark(parsed) || queryParameter.MatchString(text) {
		at.warn(`'%s' looks for a query, but a regex never sees the query: write a rule for the path alone, `+
			`and leave the query to the application`, text)
		return
	}
	anchoredAtStart := strings.HasPrefix(text, "^") || strings.HasPrefix(text, `\A`)
	isPlainPath := parsed.Op == syntax.OpLiteral && text != "/"
	if (anchoredAtStart || isPlainPath) && !hasExplicitEnd(parsed) {
		at.warn(`'%s' must match the whole path, so it does not cover the paths beneath: to cover them write "prefix", `+
			`or the regex '%s(/.*)?'; otherwise end it with $`, text, strings.TrimSuffix(text, "/"))
	}
}

// needsQuestionMark reports whether every match of the regex contains a question mark.
func needsQuestionMark(regex *syntax.Regexp) bool {
	switch regex.Op {
	case syntax.OpLiteral:
		return slices.Contains(regex.Rune, '?')
	case syntax.OpConcat, syntax.OpCapture, syntax.OpPlus:
		return slices.ContainsFunc(regex.Sub, needsQuestionMark)
	default:
		return false
	}
}

// hasExplicitEnd reports whether a regex ends with an anchor or matches any remainder. Such a regex means the same
// whether it is searched for or must match the whole path.
func hasExplicitEnd(regex *syntax.Regexp) bool {
	switch regex.Op {
	case syntax.OpEndText, syntax.OpEndLine:
		return true
	case syntax.OpStar, syntax.OpPlus:
		repeated := regex.Sub[0]
		return repeated.Op == syntax.OpAnyChar || repeated.Op == syntax.OpAnyCharNotNL || hasExplicitEnd(repeated)
	case syntax.OpConcat, syntax.OpCapture, syntax.OpQuest:
		return hasExplicitEnd(regex.Sub[len(regex.Sub)-1])
	case syntax.OpAlternate:
		// In "(/|$)", the first alternative was meant to be followed by anything.
		return !slices.ContainsFunc(regex.Sub, func(choice *syntax.Regexp) bool { return !hasExplicitEnd(choice) })
	default:
		return false
	}
}

// WildcardAbove returns the site that would cover a host pattern if that had no entry of its own, or nil.
// find looks a site up by its host pattern, without a port.
func WildcardAbove(pattern string, find func(pattern string) *Site) *Site {
	domain := strings.TrimPrefix(pattern, "*.")
	for {
		_, parent, found := strings.Cut(domain, ".")
		if !found {
			return nil
		}
		if wildcard := find("*." + parent); wildcard != nil {
			return wildcard
		}
		domain = parent
	}
}

// NotInherited lists the restrictions of a wildcard site that a site beneath it lacks. The wildcard may be nil.
func NotInherited(site, wildcard *Site) Problems {
	at := location{report: &report{}}
	warnOfNotInherited(at, site, wildcard)
	return at.warnings
}

func warnOfNotInherited(at location, site, wildcard *Site) {
	// A wildcard that denies anyone is a catch-all, to which every other site is a deliberate exception.
	if wildcard == nil || slices.Contains(wildcard.Deny, policy.Anyone) || slices.Contains(site.Deny, policy.Anyone) {
		return
	}
	const why = "%s has an entry of its own, and inherits nothing from %s"
	var missing []string
	for _, rule := range wildcard.Deny[:min(len(wildcard.Deny), maxAppListLength)] {
		if !slices.Contains(site.Deny, rule) {
			missing = append(missing, rule)
		}
	}
	if len(missing) > 0 {
		at.key("deny").warn("lacks %.200s. "+why+": repeat its deny rules here", strings.Join(missing, ", "), site.Host, wildcard.Host)
	}
	if slices.Contains(site.Allow, policy.Anyone) {
		return
	}
	if wildcard.SecondFactor && !site.SecondFactor {
		at.key("second_factor").warn("is not set. "+why+`: write "second_factor: true" here too`, site.Host, wildcard.Host)
	}
	if wildcard.Require != nil && site.Require == nil {
		at.key("require").warn("is not set. "+why+`: repeat its "require" here`, site.Host, wildcard.Host)
	}
}

// AppWarnings lists the settings of a valid app that do not do what they seem to.
func AppWarnings(app *App) Problems {
	at := location{report: &report{}}
	warnOfAppSettings(at, app)
	return at.warnings
}

func warnOfAppSettings(at location, app *App) {
	if secretDigest.MatchString(app.Secret) {
		at.key("secret").warn("looks like a hash, but is compared letter for letter, so this text works as the secret " +
			"and the real secret does not: write the secret that the app sends")
	}
	warnOfMonths(at.key("offline"), app.Offline)
	warnOfBoundAdmin(at, appLevel(app))
}

// warnOfMonths warns about a duration such as "3M", which means three minutes. It looks at the value, because the
// original text is lost once a config has passed through JSON.
func warnOfMonths(at location, duration Duration) {
	count := duration.Value() / time.Minute
	if duration.Value()%time.Minute == 0 && slices.Contains(usualMonths, count) {
		at.warn(`is only %s, since "M" means minutes here, as "m" does: for months, write %s`, duration, Duration(count*30*day))
	}
}

const uselessExemption = `has no effect: it lifts only a "second_factor" that stands beside it. ` +
	`To exempt tokens on one path, set "second_factor" on the other paths in place of the site`

// regexSyntax matches text that is legal in a path, but is far more often meant as a pattern.
var regexSyntax = regexp.MustCompile(`\$$|\.\+|[\^|]|\[.*\]|\(.*\)|\{.*\}`)

// SiteWarnings lists the settings of a valid site that do not do what they seem to.
func SiteWarnings(site *Site) Problems {
	at := location{report: &report{}}
	warnOfSiteSettings(at, site)
	return at.warnings
}

func warnOfSiteSettings(at location, site *Site) {
	eachLevel(at, site, func(at location, level *Path) {
		for key, path := range map[string]string{"prefix": level.Prefix, "exact": level.Exact} {
			if regexSyntax.MatchString(path) {
				at.key(key).warn(`%q is taken letter for letter: for one page write "exact" with the plain path, and for a pattern "regex"`, path)
			}
		}
		warnOfRegex(at.key("regex"), level.Regex)
		warnOfBoundAdmin(at, level)
		if level.TokensSkipSecondFactor && !level.SecondFactor {
			at.key("tokens_skip_second_factor").warn(uselessExemption)
		}
		if !level.SecondFactor || !site.SecondFactor {
			return
		}
		const overridden = `does not lift the site's own "second_factor", which holds here too: ` +
			`set it on the site as well, or move "second_factor" to the paths`
		if level.TokensSkipSecondFactor && !site.TokensSkipSecondFactor {
			at.key("tokens_skip_second_factor").warn(overridden)
		}
		if len(level.SecondFactorUnless) > 0 && len(site.SecondFactorUnless) == 0 {
			at.key("second_factor_unless").warn(overridden)
		}
	})
}

// warnOfUnmatchedRules warns about rules that probably match nobody, as far as the config alone shows that. Users and
// teams are in the store, so a server reports the other cases when it starts.
func (s *Settings) warnOfUnmatchedRules(root location) {
	teams := map[string]string{} // the first spelling of each rule, keyed by its lower case
	checkLevel := func(at location, level *Path) {
		eachRule(at, level, func(at location, text string, denies bool) {
			rule, _ := policy.ParseRule(text) // an invalid rule has been reported already
			switch rule.Kind {
			case policy.Group, policy.Org:
				first := cmp.Or(teams[policy.Fold(text)], text)
				teams[policy.Fold(text)] = first
				if first != text {
					at.warn("%q is not the same as %q, which another rule names: case counts, so one may match nobody", text, first)
				}
			case policy.Permission:
				if denies && len(policy.Roles(s.Roles).Granting(rule.Value)) == 0 {
					at.warn("no role in this file grants %q, so it stops nobody unless a stored role does", rule.Value)
				}
			}
		})
	}
	for i, site := range s.Sites {
		eachLevel(root.key("sites").index(i), &site, checkLevel)
	}
	for i, app := range s.Apps {
		checkLevel(root.key("apps").index(i), appLevel(&app))
	}
}
