package scim

import (
	"encoding/json"
	"regexp"
	"strconv"
	"strings"
	"sync"

	protocol "github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/scim2/filter-parser/v2"

	"github.com/postern/postern/forwardauth/internal/accounts/federation"
)

// Filters are "eq" and "and" on what has an index, which is all that Entra and Okta send.

const (
	maxFilter = 2048
	// maxBrackets bounds the parser, which goes back over each level.
	maxBrackets = 4
)

var (
	quoted = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`"(?:[^"\\]|\\.)*"`) })
	// partAfterBracket is Entra's emails[type eq "work"].value eq "…", which the RFC has only as a path.
	partAfterBracket = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`(?i)^(emails\[type eq "\w+")\]\.(value eq "(?:[^"\\]|\\.)*")`)
	})
)

func isModest(text string) bool {
	bare := quoted().ReplaceAllString(text, "")
	return len(text) <= maxFilter && strings.Count(bare, "(")+strings.Count(bare, "[") <= maxBrackets
}

func parsePath(text string) (path filter.Path, err error) {
	if isModest(text) {
		if path, err = filter.ParsePath([]byte(text)); err == nil {
			return path, nil
		}
	}
	return path, refuse(scimerrors.ScimTypeInvalidPath, "The path %.100q cannot be read.", text)
}

// condition is one "attribute eq value". The attribute is in lower case, with its part after a dot.
type condition struct{ attribute, value string }

// conditions lists what an expression asks, or says that it is of another form.
func conditions(expression filter.Expression, within string) ([]condition, bool) {
	switch e := expression.(type) {
	case *filter.LogicalExpression:
		left, leftOK := conditions(e.Left, within)
		right, rightOK := conditions(e.Right, within)
		return append(left, right...), leftOK && rightOK && strings.EqualFold(string(e.Operator), string(filter.AND))
	case *filter.ValuePath:
		return conditions(e.ValueFilter, strings.ToLower(e.AttributePath.AttributeName)+".")
	case *filter.AttributeExpression:
		name := strings.TrimSuffix(e.AttributePath.AttributeName+"."+e.AttributePath.SubAttributeName(), ".")
		value, ok := comparedText(e.CompareValue)
		return []condition{{attribute: within + strings.ToLower(name), value: value}}, ok && e.Operator == filter.EQ
	}
	return nil, false
}

// comparedText undoes the escapes in a string, which the parser leaves.
func comparedText(value any) (text string, ok bool) {
	switch value := value.(type) {
	case bool:
		return strconv.FormatBool(value), true
	case string:
		ok = json.Unmarshal([]byte(`"`+value+`"`), &text) == nil
	}
	return text, ok
}

// query reads the call's filter. Fields says where each attribute's value goes; nil stands for one that
// nobody has. It returns nil if nothing can match.
func (c *call) query(page protocol.ListRequestParams, fields func(*federation.Query) map[string]*string) (*federation.Query, error) {
	q := &federation.Query{Offset: page.StartIndex - 1, Limit: page.Count}
	if c.filter == "" {
		return q, nil
	}
	asked, ok := parseFilter(c.filter)
	if !ok {
		return nil, refuse(scimerrors.ScimTypeInvalidFilter, `The filter must be of the form: attribute eq "value", with "and" between several.`)
	}
	known := fields(q)
	possible := true
	for _, one := range asked {
		field, isKnown := known[one.attribute]
		switch {
		case !isKnown:
			return nil, refuse(scimerrors.ScimTypeInvalidFilter, "Postern cannot filter by %.80q.", one.attribute)
		case field == nil || one.value == "" || *field != "" && *field != one.value:
			possible = false
		default:
			*field = one.value
		}
	}
	if !possible {
		return nil, nil
	}
	return q, nil
}

func parseFilter(text string) ([]condition, bool) {
	if !isModest(text) {
		return nil, false
	}
	expression, err := filter.ParseFilter([]byte(partAfterBracket().ReplaceAllString(text, "$1 and $2]")))
	if err != nil {
		return nil, false
	}
	return conditions(expression, "")
}
