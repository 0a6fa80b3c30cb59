package connector

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
)

// Some providers can send only text, and so put a whole list into one string. Taken as one group's name, it would get
// past every rule that denies one of its groups. So a JSON list is read, and anything else that resembles a list
// refuses the login.
var (
	// quotedList matches the start of a list or an object of quoted names, or the gap between two quoted names.
	quotedList = regexp.MustCompile(`^["']?[\[{][\s\[{\\]*["']|["']\s*,\s*["']`)
	// bareList matches "[a, b]", also if it was cut short. It does not match a name such as "[EU] Sales".
	bareList = regexp.MustCompile(`^\[[^\]]*\]?$`)

	errMalformedList = errors.New(`it looks like a list, but is not valid JSON such as ["staff","ops"]`)
	errNotAName      = errors.New("it holds something that is not a name")
)

// namesInValue reads a claim or an attribute that has one value, which may be a name or a list.
func namesInValue(value any) ([]string, error) {
	text, isText := value.(string)
	if isText && bareList.MatchString(strings.TrimSpace(text)) {
		return namesInJSON(text)
	}
	return namesInList([]any{value})
}

// namesInList reads names, and objects with a name or an id. A provider that sends a list has no need for "[a, b]", so
// here that is a name. A list of quoted names is still unpacked.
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
		return asText(item)
	}
	if name := asText(object["name"]); name != "" {
		return name
	}
	return asText(object["id"])
}

// namesInAttribute reads the values of a SAML attribute.
func namesInAttribute(values []string) ([]string, error) {
	if len(values) == 1 {
		return namesInValue(values[0])
	}
	items := make([]any, len(values))
	for i, value := range values {
		items[i] = value
	}
	return namesInList(items)
}
