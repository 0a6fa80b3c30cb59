package postern

import (
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// allowedHolders lists, for each type that gives power, the only packages that may hold a
// value of it. The engine's own package hands them out.
var allowedHolders = map[string]string{
	"session.Starter":           "login",
	"keys.Master":               "installation backup",
	"installation.Installation": "backup",
	"keys.Current":              "installation session identity verifier oauth",
	"token.Keyring":             "keys session identity verifier oauth",
	"token.Vault":               "keys registry session onetime identity oauth",
	"store.Store":               storeUsers,
	"store.Reader":              storeUsers,
	"store.Tx":                  storeUsers,
}

// storeUsers leaves out the gate, the pages and the API.
const storeUsers = "keys registry validity installation audit throttle backup " +
	"session directory accessreport overview notify link onetime passkey federation login identity verifier oauth servicelogin"

// services may be a named field of another package's struct, but never embedded in one.
var services = strings.Fields("core.Env config.Settings store.Store installation.Installation audit.Log throttle.Limiter session.Manager session.Starter " +
	"directory.Services notify.Sender onetime.Codes passkey.Ceremonies federation.Accounts login.Service identity.Cache identity.StoreLoader " +
	"gate.Gate web.Router oauth.Server openid.Provider servicelogin.Service")

// TestEachPackageReachesOnlyWhatItNeeds goes by the type of every expression, so
// it also sees what comes through a field or a result, with no import.
func TestEachPackageReachesOnlyWhatItNeeds(t *testing.T) {
	all := packages(t)
	files := token.NewFileSet()
	held := map[string]bool{}
	compiled := importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(all[path].Export) })
	for importPath, one := range all {
		if !strings.HasPrefix(importPath, inner) {
			continue
		}
		own := path.Base(importPath)
		info := typeCheck(t, files, compiled, one)
		for expression, typed := range info.Types {
			name := nameOf(typed.Type)
			allowed, guarded := allowedHolders[name]
			if !guarded || strings.HasPrefix(name, own+".") {
				continue
			}
			held[name] = true
			if !slices.Contains(strings.Fields(allowed), own) {
				t.Errorf("%s: package %s holds a %s", files.Position(expression.Pos()), own, name)
			}
		}
		for identifier, object := range info.Defs {
			field, isVariable := object.(*types.Var)
			if isVariable && field.Embedded() && slices.Contains(services, nameOf(field.Type())) && !strings.HasPrefix(nameOf(field.Type()), own+".") {
				t.Errorf("%s: %s is embedded; give the field a name", files.Position(identifier.Pos()), nameOf(field.Type()))
			}
		}
	}
	for name := range allowedHolders {
		if !held[name] {
			t.Errorf("nothing holds a %s: was it renamed?", name)
		}
	}
}

func typeCheck(t *testing.T, files *token.FileSet, compiled types.Importer, one listed) *types.Info {
	t.Helper()
	var parsed []*ast.File
	for _, name := range one.GoFiles {
		file, err := parser.ParseFile(files, filepath.Join(one.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		parsed = append(parsed, file)
	}
	info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Defs: map[*ast.Ident]types.Object{}}
	if _, err := (&types.Config{Importer: compiled}).Check(one.ImportPath, files, parsed, info); err != nil {
		t.Fatal(err)
	}
	return info
}

// nameOf spells a type, or a pointer to it, as "package.Type".
func nameOf(typed types.Type) string {
	return strings.TrimPrefix(types.TypeString(typed, (*types.Package).Name), "*")
}
