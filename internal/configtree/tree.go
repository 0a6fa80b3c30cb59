// Package configtree decodes a config for both YAML and the Caddyfile. Each syntax is parsed into a tree of [Node]
// values that carry line numbers, and [Decode] fills the Config from that tree. Sharing the decoder keeps the keys and
// the error messages of the two syntaxes the same.
package configtree

import (
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
)

// Position is a line of a file.
type Position struct {
	File string
	Line int
}

// Kind says what a node holds.
type Kind int

// The kinds of node.
const (
	Null Kind = iota
	Scalar
	List
	Map
	// Broken marks a value that could not be read. Value says why.
	Broken
)

// Node is one value.
type Node struct {
	Position
	Kind   Kind
	Value  string
	Items  []*Node
	Fields []Field
}

// Field is one entry of a map. Its position is its key's.
type Field struct {
	Position
	Key   string
	Value *Node
}

// Key returns a struct field's name in a config.
func Key(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	return name
}

// FieldFor finds the field of a struct that has a key.
func FieldFor(t reflect.Type, key string) (reflect.StructField, bool) {
	for field := range t.Fields() {
		if Key(field) == key {
			return field, true
		}
	}
	return reflect.StructField{}, false
}

func join(path, key string) string { return strings.TrimPrefix(path+"."+key, ".") }

func index(path string, i int) string { return path + "[" + strconv.Itoa(i) + "]" }

// Rewrite replaces each string in a struct with the result of change, whose isFile is true for settings that name a
// file.
func Rewrite(target any, change func(key, value string, isFile bool) string) {
	rewrite(reflect.ValueOf(target), "", false, change)
}

func rewrite(v reflect.Value, path string, isFile bool, change func(key, value string, isFile bool) string) {
	switch v.Kind() {
	case reflect.String:
		v.SetString(change(path, v.String(), isFile))
	case reflect.Pointer:
		rewrite(v.Elem(), path, isFile, change)
	case reflect.Slice:
		for i := range v.Len() {
			rewrite(v.Index(i), index(path, i), isFile, change)
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			tag := field.Tag.Get("config")
			namesFile := tag == "path" || (tag == "path or URL" && !strings.Contains(value.String(), "://"))
			rewrite(value, join(path, Key(field)), namesFile, change)
		}
	case reflect.Map:
		for _, key := range v.MapKeys() {
			value := reflect.New(v.Type().Elem()).Elem()
			value.Set(v.MapIndex(key))
			rewrite(value, join(path, key.String()), isFile, change)
			v.SetMapIndex(key, value)
		}
	}
}

// Resolve resolves a relative path against the directory of the config file.
func Resolve(configFile, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	path = filepath.Join(filepath.Dir(configFile), path)
	absolute, err := filepath.Abs(path)
	if err != nil {
		return path
	}
	return absolute
}
