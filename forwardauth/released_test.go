package forwardauth_test

import (
	"flag"
	"fmt"
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// The tests in this file check that a program written against a release still compiles. Each release has a list of its
// API in testdata/api, named after its commit. To add one, run:
//
//	go test ./forwardauth -run TestReleasedAPIListsAreComplete -write-api COMMIT
//
// They type-check Postern's source and read other modules from the compiler's export data, so nothing is linked.
// General tools such as apidiff do not fit, because they report a type that has moved behind an alias as a new type.

var writeAPI = flag.String("write-api", "", "write the API list of this released commit to testdata/api")

const (
	posternModule = "github.com/postern/postern/"
	apiListDir    = "testdata/api"
)

// publicPackages are the packages whose API is listed, if a release has them.
var publicPackages = []string{
	"forwardauth", "forwardauth/config", "forwardauth/manage", "forwardauth/permission", "standalone", "caddyplugin",
}

// TestReleasedAPIRemains checks every function, constant, field, JSON key and method of every release.
func TestReleasedAPIRemains(t *testing.T) {
	today := newSourceImporter(t, func(string) string { return ".." })
	for _, commit := range releasedCommits(t) {
		released := readAPIList(t, commit)
		current := describeAPI(t, today, func(name string) bool { return slices.Contains(released, "type "+name) })
		for _, statement := range released {
			if !current[statement] {
				t.Errorf("true in %s, but not any more: %s", commit, statement)
			}
		}
	}
}

// TestReleasedAPIListsAreComplete compares each list with its commit, so that a break cannot be hidden by editing the list.
func TestReleasedAPIListsAreComplete(t *testing.T) {
	if *writeAPI != "" {
		text := strings.Join(apiOfCommit(t, *writeAPI), "\n") + "\n"
		if err := os.WriteFile(filepath.Join(apiListDir, *writeAPI+".txt"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, commit := range releasedCommits(t) {
		t.Run(commit, func(t *testing.T) {
			if !slices.Equal(readAPIList(t, commit), apiOfCommit(t, commit)) {
				t.Errorf("the list differs from the commit's source: write it again with -write-api %s", commit)
			}
		})
	}
}

// TestReleasedProgramsCompile type-checks the code with which each release used its own engine against today's engine.
func TestReleasedProgramsCompile(t *testing.T) {
	for _, commit := range releasedCommits(t) {
		t.Run(commit, func(t *testing.T) {
			release := extractCommit(t, commit)
			mixed := newSourceImporter(t, func(dir string) string {
				if strings.HasPrefix(dir+"/", "forwardauth/") {
					return ".."
				}
				return release
			})
			programs := map[string][]string{"example": {filepath.Join(release, "forwardauth", "example_test.go")}}
			sharedByWrappers, err := fs.Glob(os.DirFS(release), "internal/*")
			if err != nil {
				t.Fatal(err)
			}
			for _, dir := range append(sharedByWrappers, "standalone", "caddyplugin") {
				programs[dir] = goFilesIn(t, filepath.Join(release, dir))
			}
			for name, files := range programs {
				checker := types.Config{Importer: mixed}
				if _, err := checker.Check(name, mixed.positions, mixed.parse(files), nil); err != nil {
					t.Errorf("%s no longer compiles: %v", name, err)
				}
			}
		})
	}
}

func releasedCommits(t *testing.T) []string {
	t.Helper()
	lists, err := os.ReadDir(apiListDir)
	if err != nil {
		t.Fatal(err)
	}
	var commits []string
	for _, list := range lists {
		commits = append(commits, strings.TrimSuffix(list.Name(), ".txt"))
	}
	if len(commits) == 0 {
		t.Fatalf("%s has no lists", apiListDir)
	}
	return commits
}

func readAPIList(t *testing.T, commit string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(apiListDir, commit+".txt"))
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

func apiOfCommit(t *testing.T, commit string) []string {
	release := extractCommit(t, commit)
	source := newSourceImporter(t, func(string) string { return release })
	statements := describeAPI(t, source, func(string) bool { return true })
	return slices.Sorted(maps.Keys(statements))
}

// extractCommit returns a directory with the files of a commit. A shallow clone or a module download lacks the commit,
// which is an error only in CI.
func extractCommit(t *testing.T, commit string) string {
	t.Helper()
	dir := t.TempDir()
	archive := filepath.Join(dir, "source.tar")
	output, err := exec.Command("git", "-C", "..", "archive", "--output", archive, commit).CombinedOutput()
	if err != nil {
		if os.Getenv("CI") == "" {
			t.Skipf("commit %s is not available: %v: %s", commit, err, output)
		}
		t.Fatalf("CI needs commit %s, so fetch the whole history: %v: %s", commit, err, output)
	}
	output, err = exec.Command("tar", "-xf", archive, "-C", dir).CombinedOutput()
	if err != nil {
		t.Fatalf("extracting %s: %v: %s", commit, err, output)
	}
	return dir
}

func goFilesIn(t *testing.T, dir string) []string {
	t.Helper()
	found, err := build.ImportDir(dir, 0)
	if err != nil {
		t.Fatal(err)
	}
	var files []string
	for _, name := range found.GoFiles {
		files = append(files, filepath.Join(dir, name))
	}
	return files
}

// exportFiles maps the import path of a package outside Postern to its export data. All tests here share it.
var exportFiles = map[string]string{}

// findExportFiles adds packages and their dependencies to exportFiles, in the versions that the module at root requires.
func findExportFiles(root string, paths ...string) error {
	args := append([]string{"list", "-deps", "-export", "-f", "{{.ImportPath}}={{.Export}}"}, paths...)
	var stderr strings.Builder
	command := exec.Command("go", args...)
	command.Dir = root
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		return fmt.Errorf("go list: %w: %s", err, &stderr)
	}
	for line := range strings.Lines(string(output)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		if exportFiles[path] == "" {
			exportFiles[path] = file
		}
	}
	return nil
}

// sourceImporter is a [types.Importer] that reads Postern's packages from source, and all others from export data.
type sourceImporter struct {
	t *testing.T
	// rootFor returns the root of the source tree from which to take one of Postern's directories.
	rootFor   func(dir string) string
	positions *token.FileSet
	compiled  types.Importer
	checked   map[string]*types.Package
}

func newSourceImporter(t *testing.T, rootFor func(dir string) string) *sourceImporter {
	t.Helper()
	if len(exportFiles) == 0 {
		// One call for all that Postern imports today is much faster than a call for each package.
		output, err := exec.Command("go", "list", "-e", "-f", `{{join .Imports " "}}`, "../...").Output()
		if err != nil {
			t.Fatal(err)
		}
		isOwn := func(path string) bool { return strings.HasPrefix(path+"/", posternModule) }
		if err := findExportFiles("..", slices.DeleteFunc(strings.Fields(string(output)), isOwn)...); err != nil {
			t.Fatal(err)
		}
	}
	openExportFile := func(path string) (io.ReadCloser, error) {
		if exportFiles[path] == "" {
			// A release may import a module that today's go.mod no longer has.
			if err := findExportFiles(rootFor("."), path); err != nil {
				return nil, err
			}
		}
		return os.Open(exportFiles[path])
	}
	positions := token.NewFileSet()
	return &sourceImporter{
		t:         t,
		rootFor:   rootFor,
		positions: positions,
		compiled:  importer.ForCompiler(positions, "gc", openExportFile),
		checked:   map[string]*types.Package{},
	}
}

func (s *sourceImporter) Import(path string) (*types.Package, error) {
	dir, isOwn := strings.CutPrefix(path, posternModule)
	if !isOwn {
		return s.compiled.Import(path)
	}
	if checked := s.checked[path]; checked != nil {
		return checked, nil
	}
	files := goFilesIn(s.t, filepath.Join(s.rootFor(dir), dir))
	checker := types.Config{Importer: s, IgnoreFuncBodies: true}
	checked, err := checker.Check(path, s.positions, s.parse(files), nil)
	if err != nil {
		return nil, err
	}
	s.checked[path] = checked
	return checked, nil
}

func (s *sourceImporter) parse(names []string) []*ast.File {
	var files []*ast.File
	for _, name := range names {
		file, err := parser.ParseFile(s.positions, name, nil, parser.SkipObjectResolution)
		if err != nil {
			s.t.Fatal(err)
		}
		files = append(files, file)
	}
	return files
}

// apiDescription collects statements about an API, such as "forwardauth.Site.Host is string".
type apiDescription struct {
	statements map[string]bool
	// names holds the name by which programs know each of Postern's types, wherever the type is defined.
	names map[types.Type]string
}

// describeAPI returns the statements that are true of the public packages. It uses only the type names that isKnown
// accepts, so that a new alias of a type does not change the statements about a release.
func describeAPI(t *testing.T, source *sourceImporter, isKnown func(typeName string) bool) map[string]bool {
	t.Helper()
	api := apiDescription{statements: map[string]bool{}, names: map[types.Type]string{}}
	exported := map[string]types.Object{}
	for _, dir := range publicPackages {
		if _, err := os.Stat(filepath.Join(source.rootFor(dir), dir)); err != nil {
			continue // If a release had this package, its statements will be reported as missing.
		}
		public, err := source.Import(posternModule + dir)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range public.Scope().Names() {
			if token.IsExported(name) {
				exported[public.Name()+"."+name] = public.Scope().Lookup(name)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(exported)) {
		if object, isType := exported[name].(*types.TypeName); isType && isKnown(name) {
			api.names[types.Unalias(object.Type())] = name
		}
	}
	for name, object := range exported {
		switch object := object.(type) {
		case *types.TypeName:
			api.addType(name, types.Unalias(object.Type()))
		case *types.Const:
			api.add("const %s is %s = %s", name, api.format(object.Type()), object.Val())
		case *types.Var:
			api.add("var %s is %s", name, api.format(object.Type()))
		default:
			api.add("%s is %s", name, api.format(object.Type()))
		}
	}
	return api.statements
}

func (api apiDescription) add(format string, args ...any) {
	api.statements[fmt.Sprintf(format, args...)] = true
}

// addType states all that a program can do with a type.
func (api apiDescription) addType(name string, described types.Type) {
	api.add("type %s", name)
	// internal.Request is only ever a parameter, so no program has a value of it to compare.
	if types.Comparable(described) && name != "internal.Request" {
		api.add("%s is comparable", name)
	}
	if structure, isStruct := described.Underlying().(*types.Struct); isStruct {
		api.addFields(name, structure)
	} else if name != "forwardauth.Option" { // Programs get options from functions such as WithLogger, and never write one.
		api.add("%s is %s", name, api.format(described.Underlying()))
	}
	receivers := map[string]types.Type{name: described, "(*" + name + ")": types.NewPointer(described)}
	for receiverName, receiver := range receivers {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				api.add("%s.%s is %s", receiverName, method.Obj().Name(), api.format(method.Type()))
			}
		}
	}
}

func (api apiDescription) addFields(name string, structure *types.Struct) {
	for i := range structure.NumFields() {
		field := structure.Field(i)
		if !field.Exported() {
			continue
		}
		api.add("%s.%s is %s", name, field.Name(), api.format(field.Type()))
		if field.Embedded() {
			api.add("%s.%s is embedded", name, field.Name())
		}
		key, _, _ := strings.Cut(reflect.StructTag(structure.Tag(i)).Get("json"), ",")
		if key != "" {
			api.add("%s.%s has the key %s", name, field.Name(), key)
		}
	}
}

// format writes a type without the names of parameters, which a program does not depend on.
func (api apiDescription) format(formatted types.Type) string {
	switch formatted := types.Unalias(formatted).(type) {
	case *types.Named:
		return api.formatNamed(formatted)
	case *types.Pointer:
		return "*" + api.format(formatted.Elem())
	case *types.Slice:
		return "[]" + api.format(formatted.Elem())
	case *types.Map:
		return "map[" + api.format(formatted.Key()) + "]" + api.format(formatted.Elem())
	case *types.Signature:
		parameters := api.formatTuple(formatted.Params())
		if formatted.Variadic() {
			parameters += "..."
		}
		return "func(" + parameters + ") (" + api.formatTuple(formatted.Results()) + ")"
	default:
		return formatted.String()
	}
}

func (api apiDescription) formatNamed(named *types.Named) string {
	if name := api.names[named]; name != "" {
		return name
	}
	object := named.Obj()
	if object.Pkg() == nil || !strings.HasPrefix(object.Pkg().Path(), posternModule) {
		return named.String()
	}
	// A program cannot name this type, but it can use the fields and methods of a value that it is given.
	name := "internal." + object.Name()
	api.names[named] = name
	api.addType(name, named)
	return name
}

func (api apiDescription) formatTuple(tuple *types.Tuple) string {
	var formatted []string
	for variable := range tuple.Variables() {
		formatted = append(formatted, api.format(variable.Type()))
	}
	return strings.Join(formatted, ", ")
}
