package config

import (
	"cmp"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// vetSpelling warns of the rules that the file alone shows to be doubtful. Who
// and what exists is in the store, so a server reports the rest when it starts.
func (s *Settings) vetSpelling(root at) {
	teams := map[string]string{} // the first spelling of each, by its lower case
	vet := func(a at, level *Path) {
		eachRule(a, level, func(a at, text string, denies bool) {
			switch rule, _ := policy.ParseRule(text); rule.Kind {
			case policy.Group, policy.Org:
				first := cmp.Or(teams[policy.Fold(text)], text)
				teams[policy.Fold(text)] = first
				if first != text {
					a.warn("%q is not the same as %q, which another rule names: case counts, so one may match nobody", text, first)
				}
			case policy.Permission:
				if denies && len(policy.Roles(s.Roles).Granting(rule.Value)) == 0 {
					a.warn("no role in this file grants %q, so it stops nobody unless a stored role does", rule.Value)
				}
			}
		})
	}
	for i, site := range s.Sites {
		eachLevel(root.key("sites").index(i), &site, vet)
	}
	for i, app := range s.Apps {
		vet(root.key("apps").index(i), appLevel(&app))
	}
}
