package postern

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
)

const (
	module = "github.com/postern/postern/"
	inner  = module + "forwardauth/internal/"
)

// layers are the folders of forwardauth/internal. Each may import from those before it.
var layers = []string{"base", "state", "accounts", "wire", "guard", "routes", "tools"}

// listed is a package as "go list" describes it.
type listed struct {
	ImportPath, Dir, Export string
	GoFiles, Deps           []string
}

var list = sync.OnceValues(func() (map[string]listed, error) {
	output, err := exec.Command("go", "list", "-deps", "-export", "-json=ImportPath,Dir,Export,GoFiles,Deps", "./standalone/cmd/postern").Output()
	all := map[string]listed{}
	for decoder := json.NewDecoder(bytes.NewReader(output)); err == nil && decoder.More(); {
		var one listed
		err = decoder.Decode(&one)
		all[one.ImportPath] = one
	}
	return all, err
})

// packages returns the server and all that it is made of.
func packages(t *testing.T) map[string]listed {
	t.Helper()
	all, err := list()
	if err != nil {
		t.Fatal(err)
	}
	return all
}

// TestImportsPointOneWay holds the layers that docs/architecture.md describes.
func TestImportsPointOneWay(t *testing.T) {
	all := packages(t)
	rules := map[string][]string{
		module + "standalone/cmd/postern": {"github.com/caddyserver/", module + "caddyplugin", "testing"},
		module + "forwardauth":            {module + "standalone", module + "internal/", "github.com/spf13/cobra", "github.com/goccy/go-yaml"},
		inner + "base/policy":             {"net/http", "database/sql"},
		inner + "state/store":             {inner + "state/core", inner + "state/config"},
		inner + "guard/gate":              {inner + "accounts/login", inner + "accounts/directory", inner + "accounts/connector"},
	}
	for path := range all {
		if rest, isInner := strings.CutPrefix(path, inner); isInner {
			folder, _, _ := strings.Cut(rest, "/")
			layer := slices.Index(layers, folder)
			if layer < 0 {
				t.Errorf("%s lies in no layer", path)
			}
			for _, above := range layers[layer+1:] {
				rules[path] = append(rules[path], inner+above+"/")
			}
		}
	}
	for from, forbidden := range rules {
		if len(all[from].GoFiles) == 0 {
			t.Errorf("there is no package %s", from)
		}
		for _, dependency := range all[from].Deps {
			if slices.ContainsFunc(forbidden, func(prefix string) bool { return strings.HasPrefix(dependency, prefix) }) {
				t.Errorf("%s depends on %s", from, dependency)
			}
		}
	}
}
