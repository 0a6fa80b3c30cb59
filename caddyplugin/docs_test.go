package caddyplugin

import (
	"encoding/pem"
	"errors"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/internal/configtree"
)

// These tests live here because this package reads both spellings of a config.

// fences returns the code blocks of one language in the README and the docs.
func fences(t *testing.T, language string, pages ...string) (blocks []string) {
	t.Helper()
	for _, page := range pages {
		for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllSubmatch(read(t, page), -1) {
			blocks = append(blocks, string(match[1]))
		}
	}
	return blocks
}

// sampleDir holds the files, and sets the variables, that samples in the docs name.
func sampleDir(t *testing.T) string {
	dir := t.TempDir()
	server := httptest.NewTLSServer(nil)
	server.Close()
	admin, err := forwardauth.OpenAdmin(t.Context(), forwardauth.Config{URL: "https://login.example.com", DataDir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	keys, err := admin.ExportKeys()
	if err := errors.Join(err, admin.Close(), os.WriteFile(filepath.Join(dir, "keys.pem"), []byte(keys), 0o600),
		os.WriteFile(filepath.Join(dir, "ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600)); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(os.Mkdir(filepath.Join(dir, "icons"), 0o700),
		os.WriteFile(filepath.Join(dir, "icons", "forge.svg"), []byte(`<svg xmlns="http://www.w3.org/2000/svg"/>`), 0o600)); err != nil {
		t.Fatal(err)
	}
	t.Setenv("DATABASE_URL", "postgres://db.example.com/postern")
	for _, name := range []string{"POSTERN_SECRET", "CLIENT_SECRET", "GRAFANA_SECRET", "SMTP_PASSWORD", "LDAP_PASSWORD", "SCIM_TOKEN"} {
		t.Setenv(name, "the-value-of-the-variable-"+name)
	}
	return dir
}

func loadSample(t *testing.T, dir, name, text string) forwardauth.Config {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	config, _, err := load(path)
	if err != nil {
		t.Errorf("%v\nin:\n%s", err, text)
	}
	return config
}

func TestSamplesInTheDocsAreValid(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	providers, _ := filepath.Glob("../docs/providers/*.md")
	pages = slices.Concat(pages, providers, []string{"../README.md"})
	dir := sampleDir(t)
	checked := 0
	for _, sample := range append(fences(t, "yaml", pages...), string(read(t, "../postern.yaml.example")), string(read(t, "../packaging/postern.yaml"))) {
		if strings.HasPrefix(sample, "# Traefik") {
			continue
		}
		checked++
		if !regexp.MustCompile(`(?m)^url:`).MatchString(sample) {
			sample = "url: https://login.example.com\n" + sample
		}
		loadSample(t, dir, "postern.yaml", sample)
	}
	for _, sample := range append(fences(t, "caddyfile", pages...), string(read(t, "../Caddyfile.example"))) {
		checked++
		if !regexp.MustCompile(`(?m)^\{$`).MatchString(sample) {
			sample = "{\npostern {\nurl https://login.example.com\n}\n}\n" + sample
		}
		loadSample(t, dir, "Caddyfile", sample)
	}
	if checked < 20 {
		t.Errorf("only %d samples were found", checked)
	}
}

// TestConfigReference holds docs/config.md against Config: its tables name
// every key and no other, and its two whole examples are one config.
func TestConfigReference(t *testing.T) {
	const page = "../docs/config.md"
	var documented []string
	var section string
	for line := range strings.Lines(string(read(t, page))) {
		if strings.HasPrefix(line, "## ") {
			section = strings.Trim(regexp.MustCompile("`.*`").FindString(line), "`")
		} else if first, is := strings.CutPrefix(line, "| `"); is {
			names, _, _ := strings.Cut(first, " |")
			for name := range strings.SplitSeq(strings.ReplaceAll(names, "`", ""), ", ") {
				documented = append(documented, strings.TrimPrefix(section+"."+name, "."))
			}
		}
	}
	keys := leafKeys(reflect.TypeFor[forwardauth.Config](), "")
	for _, key := range slices.Concat(keys, documented) {
		if !slices.Contains(keys, key) || !slices.Contains(documented, key) {
			t.Errorf("%s is in only one of Config and %s", key, page)
		}
	}

	dir := sampleDir(t)
	fromYAML := loadSample(t, dir, "postern.yaml", fences(t, "yaml", page)[0])
	fromCaddyfile := loadSample(t, dir, "Caddyfile", fences(t, "caddyfile", page)[0])
	if !reflect.DeepEqual(fromYAML, fromCaddyfile) {
		t.Errorf("the two spellings differ:\n%+v\n%+v", fromYAML, fromCaddyfile)
	}
}

func leafKeys(t reflect.Type, path string) (keys []string) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return []string{path}
	}
	for field := range t.Fields() {
		keys = append(keys, leafKeys(field.Type, strings.TrimPrefix(path+"."+configtree.Key(field), "."))...)
	}
	return keys
}
