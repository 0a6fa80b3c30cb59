package standalone

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"

	"github.com/postern/postern/internal/configtree"
)

// The braces of ${NAME} are YAML syntax, and a variable's value must never be parsed as YAML. Each variable is
// therefore replaced with a placeholder of private-use characters before parsing, and expanded afterwards.
var (
	variable       = regexp.MustCompile(`\$?\$\{([^{}\s]+)\}`)
	hiddenVariable = regexp.MustCompile("\ue000([0-9]+)\ue001")
)

// yamlReader turns one file's YAML into a tree.
type yamlReader struct {
	file      string
	variables []string
	anchors   map[string]anchor

	values     int // the number read so far, with aliases expanded
	aliased    int // how many of them came from aliases
	maxAliased int
	aliasErr   error // set when aliased would exceed maxAliased
}

type anchor struct {
	node   *configtree.Node
	values int
}

// readYAML parses a config file. It uses goccy/go-yaml because go.yaml.in/yaml rejects text that configs contain, such
// as an unquoted *.example.com or a URL with a query inside brackets, and often reports the wrong line for an error.
func readYAML(file, text string) (*configtree.Node, error) {
	if err := checkCharacters(file, text); err != nil {
		return nil, err
	}
	r := &yamlReader{file: file, anchors: map[string]anchor{}, maxAliased: freeAliased + aliasedPerByte*len(text)}
	text = variable.ReplaceAllStringFunc(text, func(written string) string {
		r.variables = append(r.variables, written)
		return "\ue000" + strconv.Itoa(len(r.variables)-1) + "\ue001"
	})
	if err := checkShape(file, text); err != nil {
		return nil, err
	}
	parsed, err := parser.ParseBytes([]byte(text), 0, parser.AllowDuplicateMapKey())
	if err != nil {
		// The library's full error quotes the surrounding lines, which may contain secrets.
		line := 1
		message := "it cannot be parsed"
		if syntax, isSyntaxError := errors.AsType[yaml.Error](err); isSyntaxError && syntax.GetToken() != nil {
			line = syntax.GetToken().Position.Line
			message = syntax.GetMessage()
		}
		return nil, fmt.Errorf("%s:%d: this is not YAML (%s): check the indentation, the brackets and the quotes", file, line, message)
	}
	root := &configtree.Node{Position: configtree.Position{File: file, Line: 1}}
	for _, document := range parsed.Docs {
		node := r.read(document.Body, root.Position, 0)
		if r.aliasErr != nil {
			return nil, r.aliasErr
		}
		if node.Kind != configtree.Null && root.Kind != configtree.Null {
			return nil, fmt.Errorf(`%s:%d: a second document begins here: remove the "---" above it`, file, node.Line)
		}
		if node.Kind != configtree.Null {
			root = node
		}
	}
	return root, nil
}

// checkCharacters reports characters that are invisible in an editor and that the parser would misread.
func checkCharacters(file, text string) error {
	var found []error
	for i, line := range strings.Split(text, "\n") {
		content := strings.TrimLeft(line, " \t\u00a0")
		fault := ""
		indent := line[:len(line)-len(content)]
		switch {
		case content == "" || content[0] == '#':
		case strings.Contains(indent, "\t"):
			fault = "is indented with a tab, which YAML forbids: use spaces"
		case strings.Contains(line, "\u00a0"):
			fault = "holds a non-breaking space, as copied from a web page: retype its spaces"
		case strings.ContainsAny(line, "\ufffd\x00\ue000\ue001"): // invalid UTF-8 matches the first
			fault = "is not UTF-8 text: save the file as UTF-8"
		}
		if fault != "" {
			found = append(found, fmt.Errorf("%s:%d: the line %s", file, i+1, fault))
		}
	}
	return errors.Join(found...)
}

func (r *yamlReader) read(from ast.Node, at configtree.Position, depth int) *configtree.Node {
	if from != nil && from.GetToken() != nil {
		at.Line = from.GetToken().Position.Line
	}
	node := &configtree.Node{Position: at}
	r.values++
	if depth > maxDepth {
		return broken(node, "is nested too deeply")
	}
	switch from := from.(type) {
	case nil, *ast.NullNode, *ast.CommentGroupNode, *ast.DirectiveNode:
	case *ast.MappingNode:
		r.readFields(node, from.Values, depth)
	case *ast.MappingValueNode:
		r.readFields(node, []*ast.MappingValueNode{from}, depth)
	case *ast.SequenceNode:
		node.Kind = configtree.List
		for _, item := range from.Values {
			node.Items = append(node.Items, r.read(item, at, depth+1))
		}
	case *ast.AnchorNode:
		before := r.values
		node = r.read(from.Value, at, depth+1)
		r.anchors[from.Name.GetToken().Value] = anchor{node: node, values: r.values - before}
	case *ast.AliasNode:
		name := from.Value.GetToken().Value
		if strings.HasPrefix(name, ".") { // *.example.com without quotes
			return r.expand(node, "*"+name)
		}
		return r.alias(node, name)
	case *ast.TagNode:
		return broken(node, "has a YAML tag: put quotes around a value that starts with !")
	case *ast.LiteralNode:
		return r.expand(node, strings.TrimRight(from.Value.Value, "\n"))
	default: // as written, so that an id such as 0123 is not read as a number
		return r.expand(node, from.GetToken().Value)
	}
	return node
}

func (r *yamlReader) alias(node *configtree.Node, name string) *configtree.Node {
	named, known := r.anchors[name]
	if !known {
		return broken(node, "refers to no anchor: put quotes around a value that starts with *")
	}
	if r.aliasErr == nil && r.aliased+named.values > r.maxAliased {
		r.aliasErr = fmt.Errorf(
			"%s:%d: the aliases stand for more than %d values, the limit for a file of this size: use fewer aliases within anchors",
			r.file,
			node.Line,
			r.maxAliased,
		)
	}
	if r.aliasErr != nil {
		return node
	}
	r.values += named.values
	r.aliased += named.values
	return named.node
}

func (r *yamlReader) readFields(node *configtree.Node, pairs []*ast.MappingValueNode, depth int) {
	node.Kind = configtree.Map
	var inherited []configtree.Field
	for _, pair := range pairs {
		key := r.read(pair.Key, node.Position, depth+1)
		value := r.read(pair.Value, key.Position, depth+1)
		if !pair.Key.IsMergeKey() {
			node.Fields = append(node.Fields, configtree.Field{Position: key.Position, Key: key.Value, Value: value})
			continue
		}
		for _, source := range append([]*configtree.Node{value}, value.Items...) {
			inherited = append(inherited, source.Fields...)
			if source.Kind != configtree.Map && source.Kind != configtree.List {
				broken(node, `has a "<<" that names no anchor of a map`)
			}
		}
	}
	for _, field := range inherited {
		if !slices.ContainsFunc(node.Fields, func(own configtree.Field) bool { return own.Key == field.Key }) {
			node.Fields = append(node.Fields, field)
		}
	}
}

func broken(node *configtree.Node, why string) *configtree.Node {
	node.Kind = configtree.Broken
	node.Value = why
	return node
}

// expand makes node a scalar, with ${NAME} and ${file:PATH} filled in. $${ stands for ${.
func (r *yamlReader) expand(node *configtree.Node, text string) *configtree.Node {
	var failure error
	node.Kind = configtree.Scalar
	node.Value = hiddenVariable.ReplaceAllStringFunc(text, func(placeholder string) string {
		value, err := r.resolve(placeholder)
		if err != nil {
			failure = err
		}
		return value
	})
	r.values += len(node.Value) / bytesPerValue
	if failure != nil {
		return broken(node, failure.Error())
	}
	return node
}

// resolve returns the value of the variable that a placeholder stands for.
func (r *yamlReader) resolve(placeholder string) (string, error) {
	// An escape sequence in a quoted string can produce text that only looks like a placeholder.
	i, err := strconv.Atoi(strings.Trim(placeholder, "\ue000\ue001"))
	if err != nil {
		return placeholder, nil
	}
	if i >= len(r.variables) {
		return placeholder, nil
	}
	written := r.variables[i]
	if strings.HasPrefix(written, "$$") {
		return written[1:], nil
	}
	name := written[2 : len(written)-1]
	if path, isFile := strings.CutPrefix(name, "file:"); isFile {
		value, err := readValueFile(configtree.Resolve(r.file, path))
		if err != nil {
			return "", fmt.Errorf("%s gives nothing (%w): put the value in that file", written, err)
		}
		return value, nil
	}
	value := strings.TrimRight(os.Getenv(name), "\r\n")
	if value == "" {
		return "", fmt.Errorf("%s is not set, or is empty: set %s in Postern's environment", written, name)
	}
	return value, nil
}

// readValueFile reads a file without its final line breaks. It returns io.EOF if the file is empty.
func readValueFile(path string) (string, error) {
	data, err := readSmallFile(path)
	if err != nil {
		return "", err
	}
	value := strings.TrimRight(decodeText(data), "\r\n")
	if value == "" {
		return "", io.EOF
	}
	return value, nil
}
