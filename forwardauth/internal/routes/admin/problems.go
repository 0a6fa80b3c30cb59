package admin

import (
	"errors"
	"regexp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// fieldsOf gives, for the keys of a config, the fields beside which their problems are shown.
var fieldsOf = map[string]string{
	"allow": "allow", "deny": "deny", "require": "require", "second_factor_unless": "unless", "permissions": "permissions",
	"prefix": "prefix", "exact": "prefix", "regex": "prefix", "methods": "methods",
}

// placeProblems sorts a refusal's problems by field. What it returns is left for the top of the page.
func placeProblems(after error) (map[string][]string, error) {
	flawed, is := errors.AsType[directory.Flawed](after)
	if !is {
		return nil, after
	}
	key := regexp.MustCompile(`^(?:paths\[(\d+)\]\.)?([a-z_]+)(?:\[\d+\])?$`)
	placed := map[string][]string{}
	rest := []string{"Nothing was saved."}
	for _, problem := range flawed.Problems {
		parts := key.FindStringSubmatch(problem.Key)
		if parts == nil || fieldsOf[parts[2]] == "" {
			rest = append(rest, problem.String())
			continue
		}
		field := strings.TrimSuffix(fieldsOf[parts[2]]+"."+parts[1], ".")
		placed[field] = append(placed[field], strings.ToUpper(problem.Message[:1])+problem.Message[1:]+".")
	}
	if len(placed) > 0 {
		rest[0] += " The marked fields say why."
	}
	return placed, refusal.Invalid("%s", strings.Join(rest, "\n"))
}
