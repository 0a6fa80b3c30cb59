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

// A filter may use "eq" and "and", on indexed attributes only. Entra and Okta send nothing else.

const (
	maxFilter = 2048
	// maxBrackets bounds the work of the parser, which backtracks at each level of nesting.
	maxBrackets = 4
)

var (
	quoted = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`"(?:[^"\\]|\\.)*"`) })
	// entraEmailFilter matches emails[type eq "work"].value eq "…". Entra sends it as a filter,
	// but the RFC allows that syntax only in a path.
	entraEmailFilter = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`(?i)^(emails\[type eq "\w+")\]\.(value eq "(?:[^"\\]|\\.)*")`)
	})
)

// isWithinLimits reports whether a filter or a path is small enough to parse.
func isWithinLimits(text string) bool {
	unquoted := quoted().ReplaceAllString(text, "")
	brackets := strings.Count(unquoted, "(") + strings.Count(unquoted, "[")
	return len(text) <= maxFilter && brackets <= maxBrackets
}

func parsePath(text string) (filter.Path, error) {
	const unreadable = "The path %.100q cannot be read."
	if !isWithinLimits(text) {
		return filter.Path{}, refuse(scimerrors.ScimTypeInvalidPath, unreadable, text)
	}
	path, err := filter.ParsePath([]byte(text))
	if err != nil {
		return filter.Path{}, refuse(scimerrors.ScimTypeInvalidPath, unreadable, text)
	}
	return path, nil
}

// condition is one comparison of the form "attribute eq value".
type condition struct {
	attribute string // in lower case, with any sub-attribute after a dot
	value     string
}

// conditions flattens an expression, and puts prefix before each attribute name.
// It returns false if the expression uses anything but "eq" and "and".
func conditions(expression filter.Expression, prefix string) ([]condition, bool) {
	switch e := expression.(type) {
	case *filter.LogicalExpression:
		left, leftOK := conditions(e.Left, prefix)
		right, rightOK := conditions(e.Right, prefix)
		return append(left, right...), leftOK && rightOK && strings.EqualFold(string(e.Operator), string(filter.AND))
	case *filter.ValuePath:
		return conditions(e.ValueFilter, strings.ToLower(e.AttributePath.AttributeName)+".")
	case *filter.AttributeExpression:
		name := strings.TrimSuffix(e.AttributePath.AttributeName+"."+e.AttributePath.SubAttributeName(), ".")
		value, ok := comparedText(e.CompareValue)
		return []condition{{attribute: prefix + strings.ToLower(name), value: value}}, ok && e.Operator == filter.EQ
	}
	return nil, false
}

// comparedText returns a compared string or boolean as text. It decodes the escapes in a string, which the parser does not.
func comparedText(value any) (string, bool) {
	switch value := value.(type) {
	case bool:
		return strconv.FormatBool(value), true
	case string:
		var text string
		err := json.Unmarshal([]byte(`"`+value+`"`), &text)
		return text, err == nil
	default:
		return "", false
	}
}

// query reads the call's filter. Fields says where each attribute's value goes; nil stands for one that
// nobody has. It returns nil if nothing can match.
func newQuery(page protocol.ListRequestParams) federation.Query {
	return federation.Query{Offset: page.StartIndex - 1, Limit: page.Count}
}

// applyFilter stores each value of the request's filter in the field for its attribute. A nil
// field stands for an attribute that no resource has. It returns false if nothing can match.
func (c *call) applyFilter(fields map[string]*string) (bool, error) {
	if c.filter == "" {
		return true, nil
	}
	comparisons, ok := parseFilter(c.filter)
	if !ok {
		const message = `The filter must be of the form: attribute eq "value", with "and" between several.`
		return false, refuse(scimerrors.ScimTypeInvalidFilter, message)
	}
	canMatch := true
	for _, comparison := range comparisons {
		field, isKnown := fields[comparison.attribute]
		switch {
		case !isKnown:
			return false, refuse(scimerrors.ScimTypeInvalidFilter, "Postern cannot filter by %.80q.", comparison.attribute)
		case field == nil || comparison.value == "":
			canMatch = false
		case *field != "" && *field != comparison.value: // two conditions contradict each other
			canMatch = false
		default:
			*field = comparison.value
		}
	}
	return canMatch, nil
}

func parseFilter(text string) ([]condition, bool) {
	if !isWithinLimits(text) {
		return nil, false
	}
	expression, err := filter.ParseFilter([]byte(entraEmailFilter().ReplaceAllString(text, "$1 and $2]")))
	if err != nil {
		return nil, false
	}
	return conditions(expression, "")
}
