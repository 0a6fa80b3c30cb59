package config

import (
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// This file warns of settings that are valid, but mean something else in the product that they were copied from.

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

func warnOfBoundAdmin(a at, level *Path) {
	eachRule(a, level, func(a at, rule string, _ bool) {
		binding, isRole := strings.CutPrefix(rule, policy.Role+":")
		if isRole && IsBoundAdmin(binding) {
			a.warn("%q %s", binding, BoundAdminAdvice)
		}
	})
}

// warnOfRegex finds regexes that were written to be searched for in a whole URL.
func warnOfRegex(a at, text string) {
	parsed, err := syntax.Parse(text, syntax.Perl)
	if text == "" || err != nil {
		return
	}
	if needsQuestionMark(parsed) || queryParameter.MatchString(text) {
		a.warn(`'%s' looks for a query, but a regex never sees the query: write a rule for the path alone, `+
			`and leave the query to the application`, text)
		return
	}
	anchoredAtStart := strings.HasPrefix(text, "^") || strings.HasPrefix(text, `\A`)
	isPlainPath := parsed.Op == syntax.OpLiteral && text != "/"
	if (anchoredAtStart || isPlainPath) && !saysHowItEnds(parsed) {
		a.warn(`'%s' must match the whole path, so it does not cover the paths beneath: to cover them write "prefix", `+
			`or the regex '%s(/.*)?'; otherwise end it with $`, text, strings.TrimSuffix(text, "/"))
	}
}

// needsQuestionMark reports whether every match contains one.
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

// saysHowItEnds reports whether a regex ends with an anchor or takes any rest. If so, it means the same whether it
// is searched for or must match the whole path.
func saysHowItEnds(regex *syntax.Regexp) bool {
	switch regex.Op {
	case syntax.OpEndText, syntax.OpEndLine:
		return true
	case syntax.OpStar, syntax.OpPlus:
		repeated := regex.Sub[0]
		return repeated.Op == syntax.OpAnyChar || repeated.Op == syntax.OpAnyCharNotNL || saysHowItEnds(repeated)
	case syntax.OpConcat, syntax.OpCapture, syntax.OpQuest:
		return saysHowItEnds(regex.Sub[len(regex.Sub)-1])
	case syntax.OpAlternate:
		// In "(/|$)", the first alternative was meant to be followed by anything.
		return !slices.ContainsFunc(regex.Sub, func(choice *syntax.Regexp) bool { return !saysHowItEnds(choice) })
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
	a := at{report: &report{}}
	warnOfNotInherited(a, site, wildcard)
	return a.warnings
}

func warnOfNotInherited(a at, site, wildcard *Site) {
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
		a.key("deny").warn("lacks %.200s. "+why+": repeat its deny rules here", strings.Join(missing, ", "), site.Host, wildcard.Host)
	}
	if slices.Contains(site.Allow, policy.Anyone) {
		return
	}
	if wildcard.SecondFactor && !site.SecondFactor {
		a.key("second_factor").warn("is not set. "+why+`: write "second_factor: true" here too`, site.Host, wildcard.Host)
	}
	if wildcard.Require != nil && site.Require == nil {
		a.key("require").warn("is not set. "+why+`: repeat its "require" here`, site.Host, wildcard.Host)
	}
}

// IdleAppKeys lists the settings of a vetted app that do not do what they seem to.
func IdleAppKeys(app *App) Problems {
	a := at{report: &report{}}
	warnOfIdleAppKeys(a, app)
	return a.warnings
}

func warnOfIdleAppKeys(a at, app *App) {
	if secretDigest.MatchString(app.Secret) {
		a.key("secret").warn("looks like a hash, but is compared letter for letter, so this text works as the secret " +
			"and the real secret does not: write the secret that the app sends")
	}
	warnOfMonths(a.key("offline"), app.Offline)
	warnOfBoundAdmin(a, appLevel(app))
}

// warnOfMonths goes by the value, because the spelling is gone once a config has passed through JSON.
func warnOfMonths(a at, duration Duration) {
	count := duration.Value() / time.Minute
	if duration.Value()%time.Minute == 0 && slices.Contains(usualMonths, count) {
		a.warn(`is only %s, since "M" means minutes here, as "m" does: for months, write %s`, duration, Duration(count*30*day))
	}
}
