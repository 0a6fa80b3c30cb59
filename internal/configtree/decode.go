package configtree

import (
	"encoding"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// maxNodes limits the number of values in a config after its YAML aliases are expanded.
const maxNodes = 2_000_000

var booleans = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

// Decode fills the struct that into points to from a tree. It continues after an error, so that the report lists them
// all.
func Decode(root *Node, into any) *Report {
	r := &Report{positions: map[string]Position{}, suppressed: map[string]bool{}}
	r.decode(root, root.Position, "", reflect.ValueOf(into).Elem())
	return r
}

func (r *Report) decode(node *Node, at Position, path string, into reflect.Value) {
	r.nodes++
	if r.nodes > maxNodes {
		if r.nodes == maxNodes+1 {
			r.fail(at, path, "the config holds more than %d values: shorten it", maxNodes)
		}
		return
	}
	r.positions[path] = at
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	kind := into.Kind()
	switch {
	case node.Kind == Broken:
		r.fail(at, path, "%s", node.Value)
	case kind == reflect.Slice:
		r.decodeList(node, at, path, into)
	case kind != reflect.Struct && kind != reflect.Map:
		r.decodeScalar(node, at, path, into)
	case node.Kind == Map:
		r.decodeFields(node, path, into)
	case node.Kind != Null:
		r.fail(at, path, "needs keys with values beneath it")
	}
}

func (r *Report) decodeFields(node *Node, path string, into reflect.Value) {
	if into.Kind() == reflect.Map {
		into.Set(reflect.MakeMap(into.Type()))
	}
	seen := map[string]bool{}
	for _, field := range node.Fields {
		inner := join(path, field.Key)
		if seen[field.Key] {
			r.fail(field.Position, inner, "is set twice: remove one")
			continue
		}
		seen[field.Key] = true
		if into.Kind() == reflect.Map {
			value := reflect.New(into.Type().Elem()).Elem()
			r.decode(field.Value, field.Position, inner, value)
			into.SetMapIndex(reflect.ValueOf(field.Key), value)
		} else if known, ok := FieldFor(into.Type(), field.Key); ok {
			r.decode(field.Value, field.Position, inner, into.FieldByIndex(known.Index))
		} else {
			r.unknownKey(field, path, into.Type())
		}
	}
}

func (r *Report) unknownKey(field Field, path string, parent reflect.Type) {
	var keys []string
	for known := range parent.Fields() {
		keys = append(keys, Key(known))
	}
	given := strings.ToLower(field.Key)
	nearest := slices.MinFunc(keys, func(a, b string) int {
		return levenshtein.ComputeDistance(given, a) - levenshtein.ComputeDistance(given, b)
	})
	if levenshtein.ComputeDistance(given, nearest) > max(2, len(nearest)/3) {
		r.fail(field.Position, join(path, field.Key), "is not a setting: here they are %s", strings.Join(keys, ", "))
		return
	}
	r.fail(field.Position, join(path, field.Key), "is not a setting: did you mean %q?", nearest)
	// The key was misspelt, so do not also report it as missing.
	r.suppressed[join(path, nearest)] = true
}

func (r *Report) decodeList(node *Node, at Position, path string, into reflect.Value) {
	items := node.Items
	ofText := into.Type().Elem().Kind() == reflect.String
	switch {
	case node.Kind == List || node.Kind == Null:
	case !ofText:
		r.fail(at, path, `needs a list: start each entry with "- "`)
	case strings.Contains(node.Value, ","):
		r.fail(at, path, "has a comma but is not a list: put [ and ] around it")
	default:
		items = []*Node{node}
	}
	into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
	for i, item := range items {
		// YAML reads a rule with a space, such as "group: staff", as a map. Turn it back into a string.
		if ofText && len(item.Fields) == 1 && item.Fields[0].Value.Kind == Scalar {
			item = &Node{Position: item.Position, Kind: Scalar, Value: item.Fields[0].Key + ":" + item.Fields[0].Value.Value}
		}
		r.decode(item, item.Position, index(path, i), into.Index(i))
	}
}

func (r *Report) decodeScalar(node *Node, at Position, path string, into reflect.Value) {
	parser, hasParser := reflect.TypeAssert[encoding.TextUnmarshaler](into.Addr())
	switch {
	case node.Kind == Null:
		r.fail(at, path, "has no value: give it one, or remove the line")
	case node.Kind != Scalar:
		r.fail(at, path, "needs one value: put quotes around it if it holds brackets or a colon")
	case hasParser:
		if err := parser.UnmarshalText([]byte(node.Value)); err != nil {
			r.fail(at, path, "%v", err)
		}
	case into.Kind() == reflect.Bool:
		value, known := booleans[strings.ToLower(node.Value)]
		into.SetBool(value)
		if !known {
			r.fail(at, path, "%q is not a switch: write true or false", node.Value)
		}
	case into.Kind() == reflect.Int:
		number, err := strconv.Atoi(node.Value)
		into.SetInt(int64(number))
		if err != nil {
			r.fail(at, path, "%q is not a whole number", node.Value)
		}
	default:
		into.SetString(node.Value)
	}
}
