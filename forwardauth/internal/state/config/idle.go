package config

import (
	"regexp"
)

const skipsNothing = `has no effect: it lifts only a "second_factor" that stands beside it. ` +
	`To exempt tokens on one path, set "second_factor" on the other paths in place of the site`

// regexSyntax spots what is legal in a path, and far more often meant as a pattern.
var regexSyntax = regexp.MustCompile(`\$$|\.\+|[\^|]|\[.*\]|\(.*\)|\{.*\}`)

// IdleKeys lists the settings of a vetted site that do not do what they seem to.
func IdleKeys(site *Site) Problems {
	a := at{report: &report{}}
	warnOfIdleKeys(a, site)
	return a.warnings
}

func warnOfIdleKeys(a at, site *Site) {
	eachLevel(a, site, func(a at, level *Path) {
		for key, path := range map[string]string{"prefix": level.Prefix, "exact": level.Exact} {
			if regexSyntax.MatchString(path) {
				a.key(key).warn(`%q is taken letter for letter: for one page write "exact" with the plain path, and for a pattern "regex"`, path)
			}
		}
		warnOfRegex(a.key("regex"), level.Regex)
		warnOfBoundAdmin(a, level)
		if level.TokensSkipSecondFactor && !level.SecondFactor {
			a.key("tokens_skip_second_factor").warn(skipsNothing)
		}
		if !level.SecondFactor || !site.SecondFactor {
			return
		}
		const overruled = `does not lift the site's own "second_factor", which holds here too: set it on the site as well, or move "second_factor" to the paths`
		if level.TokensSkipSecondFactor && !site.TokensSkipSecondFactor {
			a.key("tokens_skip_second_factor").warn(overruled)
		}
		if len(level.SecondFactorUnless) > 0 && len(site.SecondFactorUnless) == 0 {
			a.key("second_factor_unless").warn(overruled)
		}
	})
}
