package standalone

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/postern/postern/forwardauth"
)

const clean = `# Zoë's settings
url: https://login.example.com
sites:
  - host: wiki.example.com
    allow: [group:staff]
  - host: "*.example.com"
    allow: [group:staff]
apps:
  - name: "0123"
    secret: "p@ss: #w{o}rd ${not a variable}"
`

func loadText(t *testing.T, text string) (forwardauth.Config, error) {
	t.Helper()
	config, _, err := parse("/etc/postern/postern.yaml", []byte(text))
	if err == nil {
		config, _, err = forwardauth.Validate(config)
	}
	return config, err
}

func asUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestSpellingsOfOneFile(t *testing.T) {
	const secret = `"p@ss: #w{o}rd ${not a variable}"`
	file := filepath.Join(t.TempDir(), "secret")
	t.Setenv("SECRET", strings.Trim(secret, `"`))
	if err := os.WriteFile(file, []byte("\ufeff"+strings.Trim(secret, `"`)+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	want, err := loadText(t, clean)
	if err != nil || want.DataDir != "/etc/postern/postern-data" || want.Apps[0].Name != "0123" {
		t.Fatalf("got %+v, %v", want, err)
	}
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"a byte-order mark":        "\ufeff" + clean,
		"CRLF":                     with("\n", "\r\n"),
		"UTF-16":                   asUTF16("\ufeff"+with("\n", "\r\n"), binary.LittleEndian),
		"UTF-16, big-endian":       asUTF16("\ufeff"+clean, binary.BigEndian),
		"UTF-16 with no mark":      asUTF16(clean, binary.LittleEndian),
		"a document marker":        "---\n" + clean + "...\n",
		"a space in a rule":        with("group:staff", "group: staff"),
		"the same in a block list": with("allow: [group:staff]", "allow:\n      - group: staff"),
		"one rule without a list":  with("[group:staff]", "group:staff"),
		"capitals":                 with("wiki.example", "Wiki.Example", "login.example.com", "Login.Example.com/"),
		"a bare wildcard":          with(`"*.example.com"`, "*.example.com"),
		"a bare number":            with(`"0123"`, "0123"),
		"a variable":               with(secret, "${SECRET}") + "# ${UNSET}\n",
		"a variable in braces":     with("- name: \"0123\"\n    secret: "+secret, "- {name: 0123, secret: ${SECRET}}"),
		"a secret file":            with(secret, "${file:"+file+"}"),
		"an anchor":                with("- host: wiki", "- &base\n    host: wiki", "com\"\n    allow: [group:staff]", "com\"\n    <<: *base"),
	} {
		if got, err := loadText(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestEveryErrorComesWithItsLine(t *testing.T) {
	_, err := loadText(t, `url: https://login.example.com
sesion: {lifetime: 1h}
session: {idle: 2 hours, bind_ip: maybe}
cookie_domains: [duckdns.org]
secret: ${POSTERN_UNSET}
providers:
  - name: work
    client_id:
    issuer: https://id.example.com
sites:
  - host: a.example.com
    alow: [signed-in]
    deny:
      - user:bob
      - role:raeder
    host: b.example.com
  - {host: c.example.com, allow: "group:a, group:b", colour: red}
`)
	want := []string{
		`2: sesion: is not a setting: did you mean "session"?`,
		`3: session.bind_ip: "maybe" is not a switch`,
		`3: session.idle: "2 hours" is not a duration`,
		`4: cookie_domains[0]: "duckdns.org" is a public suffix`,
		`5: secret: ${POSTERN_UNSET} is not set`,
		`7: providers[0].allow: is missing`,
		`8: providers[0].client_id: has no value`,
		`12: sites[0].alow: is not a setting: did you mean "allow"?`,
		`15: sites[0].deny[1]: there is no role "raeder"; declare it`,
		`16: sites[0].host: is set twice`,
		`17: sites[1].allow: has a comma but is not a list`,
		`17: sites[1].colour: is not a setting: here they are host, allow`,
	}
	got := strings.Split(fmt.Sprint(err), "\n")
	if !slices.EqualFunc(got, want, func(line, start string) bool { return strings.HasPrefix(line, "/etc/postern/postern.yaml:"+start) }) {
		t.Errorf("got:\n%v", err)
	}
}

func TestUnreadableFiles(t *testing.T) {
	for text, want := range map[string]string{
		"":                                          ":1: url: is missing",
		"url: x\nsession:\n\tidle: 1h":              ":3: the line is indented with a tab",
		"url: x\nsession:\n\u00a0\u00a0idle: 1h":    ":3: the line holds a non-breaking space",
		"url: x\nsecret: caf\xe9":                   ":2: the line is not UTF-8",
		"url: x\nsecret: hunter2\nsites: [\n":       ":3: this is not YAML",
		"url: x\n---\nsites: []":                    ":3: a second document",
		"url: https://a.test\nsites:\n  host: a":    ":2: sites: needs a list",
		"url: https://a.test\nbackup: {keep: all}":  `:2: backup.keep: "all" is not a whole number`,
		"url: https://a.test\nsecret: *hunter2":     ":2: secret: refers to no anchor",
		"url: https://a.test\nsecret: ${file:none}": "/etc/postern/none: no such file",
	} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

// FuzzConfig wants an error with a line, or a config that is valid once its defaults are in.
func FuzzConfig(f *testing.F) {
	f.Add(clean)
	f.Add("url: &a https://a.test\nsites: [{host: *a, paths: [{prefix: /, allow: !x}]}]\nroles: {? a : b}\n<<: [*a]\nsecret: |\n  x\n")
	located := regexp.MustCompile(`^/etc/postern/postern\.yaml:\d+: `)
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "file:") || strings.Contains(text, "ca:") || strings.Contains(text, "public_key") {
			return // it would read whatever file the fuzzer names
		}
		config, err := loadText(t, text)
		if err != nil && !located.MatchString(err.Error()) {
			t.Fatalf("no line in: %v", err)
		}
		if _, _, again := forwardauth.Validate(config); err == nil && again != nil {
			t.Fatalf("valid once, and then: %v", again)
		}
	})
}
