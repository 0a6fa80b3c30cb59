package postern

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/postern/postern/"

// TestImportsPointOneWay holds the layers that docs/architecture.md describes.
func TestImportsPointOneWay(t *testing.T) {
	const inner = module + "forwardauth/internal/"
	for from, forbidden := range map[string][]string{
		"./standalone/cmd/postern":      {"github.com/caddyserver/", module + "caddyplugin", "testing"},
		"./forwardauth":                 {module + "standalone", module + "internal/", "github.com/spf13/cobra", "github.com/goccy/go-yaml"},
		"./forwardauth/internal/policy": {inner + "config", inner + "store", "net/http", "database/sql"},
		"./forwardauth/internal/store":  {inner + "core", inner + "config"},
		"./forwardauth/internal/gate":   {inner + "web", inner + "portal", inner + "login", inner + "directory", inner + "upstream"},
		"./forwardauth/internal/login":  {inner + "web", inner + "page", inner + "gate", inner + "cookie"},
	} {
		listed, err := exec.Command("go", "list", "-f", `{{join .Deps "\n"}}`, from).Output()
		if err != nil || len(listed) == 0 {
			t.Fatalf("%s: %v", from, err)
		}
		for dependency := range strings.FieldsSeq(string(listed)) {
			if slices.ContainsFunc(forbidden, func(prefix string) bool { return strings.HasPrefix(dependency, prefix) }) {
				t.Errorf("%s depends on %s", from, dependency)
			}
		}
	}
}
