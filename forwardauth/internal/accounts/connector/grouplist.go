package connector

import (
	"encoding/json"
	"errors"
	"regexp"
	"strconv"
	"strings"
)

// Some providers can send only text, and so put a whole list into one string. If Postern took that string as the name of
// one group, the person would bypass every rule that denies one of the listed groups. So a JSON list is unpacked, and
// anything else that looks like a list fails the login.
var (
	// quotedList matches the start of a list or an object of quoted names, or the gap between two quoted names.
	quotedList = regexp.MustCompile(`^["']?[\[{][\s\[{\\]*["']|["']\s*,\s*["']`)
	// unquotedList matches "[a, b]", also if it was cut short. It does not match a name such as "[EU] Sales".
	unquotedList = regexp.MustCompile(`^\[[^\]]*\]?$`)

	errMalformedList = errors.New(`it looks like a list, but is not valid JSON such as ["staff","ops"]`)
	errNotAName      = errors.New("it holds something that is not a name")
)

// ClaimText returns a JSON string, number or boolean as text. It returns "" for any other value.
func ClaimText(value any) string {
	switch value := value.(type) {
	case string:
		return value
	case json.Number:
		return value.String()
	case bool:
		return strconv.FormatBool(value)
	default:
		return ""
	}
}

// ClaimNames returns the names in a claim or an attribute, such as a person's groups. The value may be one name, a []any of
// names or of objects with a "name" or an "id", or a string that contains such a list as JSON.
func ClaimNames(value any) ([]string, error) {
	if items, isList := value.([]any); isList {
		return namesInList(items)
	}
	return namesInValue(value)
}

// namesInValue reads a claim or an attribute that has one value, which may be a name or a list.
func namesInValue(value any) ([]string, error) {
	text, isText := value.(string)
	if isText && unquotedList.MatchString(strings.TrimSpace(text)) {
		return namesInJSON(text)
	}
	return namesInList([]any{value})
}

// namesInList reads names, and objects with a name or an id. A provider that can send a real list has no reason to
// write "[a, b]", so inside a list that text counts as one name. A list of quoted names is still unpacked.
func namesInList(items []any) ([]string, error) {
	names := make([]string, 0, len(items))
	for _, item := range items {
		name := strings.TrimSpace(nameOf(item))
		if name == "" {
			return nil, errNotAName
		}
		if !quotedList.MatchString(name) {
			names = append(names, name)
			continue
		}
		inner, err := namesInJSON(name)
		if err != nil {
			return nil, err
		}
		names = append(names, inner...)
	}
	return names, nil
}

func namesInJSON(text string) ([]string, error) {
	// A decoder alone would overlook whatever follows the list.
	if !json.Valid([]byte(text)) {
		return nil, errMalformedList
	}
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	var items []any
	if err := decoder.Decode(&items); err != nil {
		return nil, errMalformedList
	}
	return namesInList(items)
}

func nameOf(item any) string {
	object, isObject := item.(map[string]any)
	if !isObject {
		return ClaimText(item)
	}
	if name := ClaimText(object["name"]); name != "" {
		return name
	}
	return ClaimText(object["id"])
}
