package caddyplugin

import (
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/postern/postern/internal/configtree"
)

// entry is one line of a Caddyfile, and its block.
type entry struct {
	configtree.Position
	key   string
	args  []string
	block []entry
}

// readEntry reads a whole option or directive.
func readEntry(d *caddyfile.Dispenser) entry {
	d.Next()
	return readCurrent(d)
}

func readCurrent(d *caddyfile.Dispenser) entry {
	e := entry{Position: configtree.Position{File: d.File(), Line: d.Line()}, key: d.Val(), args: d.RemainingArgs()}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		e.block = append(e.block, readCurrent(d))
	}
	return e
}

func (e entry) node(kind configtree.Kind, value string) *configtree.Node {
	return &configtree.Node{Position: e.Position, Kind: kind, Value: value}
}

// translate converts an entry to the node that YAML would have for a setting of type t.
func (e entry) translate(t reflect.Type) *configtree.Node {
	kind := t.Kind()
	switch {
	case kind == reflect.Pointer:
		return e.translate(t.Elem())
	case kind == reflect.Slice && t.Elem().Kind() == reflect.String:
		return e.words()
	case kind == reflect.Struct || kind == reflect.Map || kind == reflect.Slice:
		if len(e.args) > 0 {
			return e.node(configtree.Broken, "takes a block in braces, and nothing before it")
		}
		return e.translateBlock(t)
	case len(e.block) > 0 || len(e.args) > 1:
		return e.node(configtree.Broken, "takes one value: put quotes around one that holds spaces")
	case len(e.args) == 1:
		return e.node(configtree.Scalar, e.args[0])
	case kind == reflect.Bool:
		return e.node(configtree.Scalar, "true")
	}
	return e.node(configtree.Null, "")
}

// words reads a list of strings from the line, from its block, or from both.
func (e entry) words() *configtree.Node {
	list := e.node(configtree.List, "")
	for i := 0; i < len(e.args); i++ {
		word := e.args[i]
		// Join "group: staff", which was typed with a space. "fe80::" has two colons, and is an address.
		if strings.Index(word, ":") == len(word)-1 && word != "" && i+1 < len(e.args) {
			word += e.args[i+1]
			i++
		}
		if strings.HasSuffix(word, ",") {
			return e.node(configtree.Broken, "has a comma after an item: separate them with spaces")
		}
		list.Items = append(list.Items, e.node(configtree.Scalar, word))
	}
	for _, line := range e.block {
		line.args = append([]string{line.key}, line.args...)
		list = appendTo(list, line.words())
	}
	return list
}

func (e entry) translateBlock(t reflect.Type) *configtree.Node {
	if t.Kind() == reflect.Slice {
		list := e.node(configtree.List, "")
		for _, line := range e.block {
			// The line's first word is the first setting: a site's host, an app's name.
			first := entry{Position: line.Position, key: configtree.Key(t.Elem().Field(0)), args: []string{line.key}}
			// A path may say how it matches: "path exact /", "path regex /s/.+".
			if first.key == "prefix" && (line.key == "exact" || line.key == "regex") {
				first.key = line.key
				first.args = line.args
				line.args = nil
			}
			line.block = append([]entry{first}, line.block...)
			list.Items = append(list.Items, line.translate(t.Elem()))
		}
		return list
	}
	node := e.node(configtree.Map, "")
	at := map[string]int{}
	for _, line := range e.block {
		line, value := line.setting(t)
		// A list or a map may be given over several lines; the decoder refuses anything else twice.
		if i, again := at[line.key]; again && (value.Kind == configtree.List || value.Kind == configtree.Map) {
			node.Fields[i].Value = appendTo(node.Fields[i].Value, value)
			continue
		}
		at[line.key] = len(node.Fields)
		node.Fields = append(node.Fields, configtree.Field{Position: line.Position, Key: line.key, Value: value})
	}
	return node
}

// setting translates a line in the block of a struct or a map. "site X {…}" is
// short for "sites { X {…} }", and likewise for every list of blocks and every map.
func (e entry) setting(parent reflect.Type) (entry, *configtree.Node) {
	if parent.Kind() == reflect.Map {
		return e, e.translate(parent.Elem())
	}
	if field, known := configtree.FieldFor(parent, e.key); known {
		return e, e.translate(field.Type)
	}
	field, known := configtree.FieldFor(parent, e.key+"s")
	if !known || !hasNamedItems(field.Type) {
		return e, e.node(configtree.Null, "")
	}
	plural := entry{Position: e.Position, key: e.key + "s"}
	if len(e.args) == 0 {
		return plural, e.node(configtree.Broken, "needs a name after "+e.key)
	}
	plural.block = []entry{{Position: e.Position, key: e.args[0], args: e.args[1:], block: e.block}}
	return plural, plural.translate(field.Type)
}

// hasNamedItems reports whether a setting is a map or a list of blocks.
func hasNamedItems(t reflect.Type) bool {
	if t.Kind() == reflect.Slice {
		return t.Elem().Kind() == reflect.Struct
	}
	return t.Kind() == reflect.Map
}

// appendTo merges more into node. If more is an error, that is the result.
func appendTo(node, more *configtree.Node) *configtree.Node {
	if more.Kind == configtree.Broken {
		return more
	}
	node.Items = append(node.Items, more.Items...)
	node.Fields = append(node.Fields, more.Fields...)
	return node
}
