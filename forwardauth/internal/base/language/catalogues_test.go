package language

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// forVisitors matches the files whose refusals a visitor may read. The others' are for admins,
// programs, or the operator of a proxy or an app that is set up wrongly.
var forVisitors = regexp.MustCompile(`^(accounts/(login|link|passkey|onetime|session)/|accounts/password/password\.go|` +
	`accounts/federation/(account|withdraw|profile|federation)\.go|accounts/directory/(requests|tokens|credentials|invitations)\.go|` +
	`state/privilege/|base/refusal/|routes/portal/|routes/web/(visit|web|errors)\.go|guard/oauth/(usercode|mcpconsent)\.go|` +
	`routes/servicelogin/servicelogin\.go|accounts/connector/(oauth/entra|saml/saml)\.go)`)

var (
	forOperators = regexp.MustCompile(`^routes/(admin/|portal/(loops|handoff)\.go)`)
	inTemplate   = regexp.MustCompile(`[({]t ("(?:[^"\\]|\\.)*")`)
	verb         = regexp.MustCompile(`%(?:\.\d+)?(?:\[(\d)\])?([a-z])`)
)

// constant returns a string that is written out, in one piece or several.
func constant(node ast.Expr) string {
	switch node := node.(type) {
	case *ast.BasicLit:
		text, _ := strconv.Unquote(node.Value)
		return text
	case *ast.BinaryExpr:
		return constant(node.X) + constant(node.Y)
	}
	return ""
}

// shownBy returns the English that a node shows to a visitor, if it does.
func shownBy(node ast.Node, refusals bool) string {
	switch node := node.(type) {
	case *ast.KeyValueExpr:
		if key, is := node.Key.(*ast.Ident); is && refusals && (key.Name == "Title" || key.Name == "Notice") {
			return constant(node.Value)
		}
	case *ast.CallExpr:
		called, is := node.Fun.(*ast.SelectorExpr)
		if !is || len(node.Args) == 0 {
			return ""
		}
		if on, _ := called.X.(*ast.Ident); refusals && on != nil && on.Name == "refusal" && called.Sel.Name == "New" {
			return constant(node.Args[1])
		} else if refusals && on != nil && on.Name == "refusal" || called.Sel.Name == "Say" || called.Sel.Name == "Phrase" {
			return constant(node.Args[0])
		}
	}
	return ""
}

// shown finds all English that a visitor may read, and the file that each is in.
func shown(t *testing.T) map[string]string {
	found := map[string]string{}
	tree := os.DirFS("../..")
	err := fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if kind := filepath.Ext(name); err != nil || kind != ".html" && kind != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(tree, name)
		if filepath.Ext(name) == ".html" {
			for _, match := range inTemplate.FindAllSubmatch(source, -1) {
				english, _ := strconv.Unquote(string(match[1]))
				found[english] = name
			}
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, 0)
		refusals := (forVisitors.MatchString(name) || strings.HasPrefix(name, "wire/page/")) && !forOperators.MatchString(name)
		for node := range ast.Preorder(file) {
			found[shownBy(node, refusals)] = name
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	maps.DeleteFunc(found, func(english, _ string) bool { return strings.Trim(verb.ReplaceAllString(english, ""), " .:") == "" })
	return found
}

// verbsOf lists a format's verbs by the argument that each takes.
func verbsOf(format string) (verbs []string) {
	next := 1
	for _, match := range verb.FindAllStringSubmatch(format, -1) {
		if match[1] != "" {
			next, _ = strconv.Atoi(match[1])
		}
		verbs = append(verbs, strconv.Itoa(next)+match[2])
		next = next + 1
	}
	slices.Sort(verbs)
	return slices.Compact(verbs)
}

func TestEachCatalogueHasWhatVisitorsReadAndNoMore(t *testing.T) {
	wanted := shown(t)
	for _, l := range All[1:] {
		catalogue := l.Catalogue()
		for english, file := range wanted {
			if translated := catalogue[english]; translated == "" {
				t.Errorf("%s lacks, from %s: %q", l, file, english)
			} else if !slices.Equal(verbsOf(english), verbsOf(translated)) {
				t.Errorf("%s has other placeholders than %q: %q", l, english, translated)
			}
		}
		for english := range catalogue {
			if wanted[english] == "" {
				t.Errorf("%s has what nothing shows: %q", l, english)
			}
		}
	}
}
