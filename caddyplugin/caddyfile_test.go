package caddyplugin

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/internal/configtree"
)

var update = flag.Bool("update", false, "rewrite the golden JSON")

func adapt(text []byte) ([]byte, error) {
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(text, map[string]any{"filename": "/etc/caddy/Caddyfile"})
	return adapted, err
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestGoldenJSON(t *testing.T) {
	var got bytes.Buffer
	adapted, err := adapt(read(t, "testdata/sites.Caddyfile"))
	if err := errors.Join(err, json.Indent(&got, append(adapted, '\n'), "", "  ")); err != nil {
		t.Fatal(err)
	}
	if *update {
		if err := os.WriteFile("testdata/sites.json", got.Bytes(), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if !bytes.Equal(got.Bytes(), read(t, "testdata/sites.json")) {
		t.Errorf("got %s", &got)
	}
}

func TestRulesGoToTheHostsOfTheirRoutes(t *testing.T) {
	t.Setenv("WORK_SECRET", "a {brace} stays\n")
	for _, file := range []string{"testdata/sites.Caddyfile", "testdata/sites.json"} {
		config, _, err := load(file)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, site := range config.Sites {
			got = append(got, fmt.Sprint(site.Host, site.Allow, len(site.Paths)))
		}
		slices.Sort(got)
		want := []string{"a.example.com[group:staff] 2", "b.example.com[group:staff] 2", "blog.lab.test[anyone] 0", "listed.example.com[signed-in] 0", "port.example.com[role:admin] 0"}
		if !slices.Equal(got, want) || config.Providers[0].ClientSecret != "a {brace} stays" {
			t.Errorf("%s: got %q and the secret %q", file, got, config.Providers[0].ClientSecret)
		}
	}
	t.Setenv("WORK_SECRET", "")
	if _, _, err := load("testdata/sites.json"); err == nil || !strings.Contains(err.Error(), "providers[0].client_secret: {env.WORK_SECRET} is unset") {
		t.Errorf("with the variable unset: %v", err)
	}
}

func TestASitesOwnHeaders(t *testing.T) {
	adapted, err := adapt([]byte("{\npostern {\nurl https://login.example.com\n}\n}\n" +
		"a.test {\npostern {\nallow signed-in\nbasic\nassertion\nheader X-WEBAUTH-USER user\nheaders {\nX-Id id\n}\n}\n}"))
	if want := `"headers":{"X-Id":"id","X-WEBAUTH-USER":"user"}`; err != nil || !bytes.Contains(adapted, []byte(want)) {
		t.Fatalf("got %s, %v", adapted, err)
	}
	if _, sites, err := readCaddyJSON(adapted); err != nil || len(sites) != 1 || !sites[0].Basic || !sites[0].Assertion || len(sites[0].Headers) != 2 {
		t.Errorf("got %+v, %v", sites, err)
	}
}

func TestErrorsComeTogetherWithTheirLines(t *testing.T) {
	const global = "{\npostern {\nurl https://login.example.com\n"
	for text, wanted := range map[string][]string{
		global + "cookie_domains duckdns.org\nsesion {\n}\nsite a.test {\nallow role:x\n}\nurl a b\nprovider\n}\n}": {
			"Caddyfile:4: cookie_domains[0]", `Caddyfile:5: sesion: is not a setting: did you mean "session"`,
			`Caddyfile:8: sites[0].allow[0]: there is no role "x"`, "Caddyfile:10: url: is set twice", "Caddyfile:11: providers: needs a name",
		},
		global + "}\n}\na.test {\npostern {\nallow group:a, group:b\npath admin {\ndeny usr:bob\n}\n}\n}": {
			"Caddyfile:8: allow: has a comma", "Caddyfile:9: paths[0].prefix", "Caddyfile:10: paths[0].deny[0]",
		},
		global + "}\n}\na.test {\npostern signed-in\n}":                {"Caddyfile:7: takes a block"},
		global + "}\n}\na.test {\npostern_portal {\nx\n}\n}":           {"takes no settings"},
		global + "}\n}\na.test {\npostern {\nheader Cookie user\n}\n}": {"Caddyfile:8: headers.Cookie"},
		"a.test {\npostern\n}":                                         {"global options"},
	} {
		_, err := adapt([]byte(text))
		for _, want := range wanted {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("want %s in: %v", want, err)
			}
		}
	}
}

func TestRulesWithoutAHostAreRefused(t *testing.T) {
	adapted, err := adapt([]byte("{\npostern {\nurl https://login.example.com\n}\n}\n:8080 {\npostern {\nallow signed-in\n}\n}"))
	if err == nil {
		_, _, err = readCaddyJSON(adapted)
	}
	if err == nil || !strings.Contains(err.Error(), "names no host") {
		t.Errorf("got %v", err)
	}
}

// TestEveryKeyHasACaddyfileSpelling writes each setting as the reference says
// to, and wants it back as JSON would give it.
func TestEveryKeyHasACaddyfileSpelling(t *testing.T) {
	var want, got forwardauth.Config
	text := "postern " + spell(reflect.ValueOf(&want).Elem())
	report := configtree.Decode(readEntry(caddyfile.NewTestDispenser(text)).translate(reflect.TypeOf(got)), &got)
	if _, err := report.Finish(nil, nil); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%v\ngot  %+v\nwant %+v\nfrom %s", err, got, want, text)
	}
}

// spell gives a setting a value, and returns what follows its key in a Caddyfile.
func spell(v reflect.Value) string {
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return spell(v.Elem())
	case reflect.Bool:
		v.SetBool(true)
		return ""
	case reflect.Int:
		v.SetInt(3)
		return "3"
	case reflect.Int64:
		if v.Type() == reflect.TypeFor[forwardauth.Size]() {
			v.SetInt(1 << 20)
			return "1MB"
		}
		v.SetInt(int64(time.Hour))
		return "1h"
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		if v.Type().Elem().Kind() != reflect.Struct {
			return spell(v.Index(0))
		}
		_, rest, _ := strings.Cut(strings.TrimPrefix(spell(v.Index(0)), "{\n"), "\n") // the first setting becomes the label
		return "{\nword {\n" + rest + "\n}"
	case reflect.Map:
		value := reflect.New(v.Type().Elem()).Elem()
		text := spell(value)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(reflect.ValueOf("key"), value)
		return "{\nkey " + text + "\n}"
	case reflect.Struct:
		text := "{\n"
		for field, value := range v.Fields() {
			text += configtree.Key(field) + " " + spell(value) + "\n"
		}
		return text + "}"
	}
	v.SetString("word")
	return "word"
}

func TestTheStandaloneServersTLSIsIgnored(t *testing.T) {
	const text = "{\npostern {\nurl https://login.example.com\ntls {\ncert none.pem\nkey none.key\n}\n}\n}\n"
	if config := loadSample(t, t.TempDir(), "Caddyfile", text); config.TLS != nil {
		t.Errorf("got %+v", config.TLS)
	}
}
