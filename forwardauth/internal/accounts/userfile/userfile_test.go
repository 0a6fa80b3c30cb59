package userfile

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

const (
	apr1   = "$apr1$ffwCGQBu$RZCbGm/od6L6Wwxtvnb2j/"
	argon2 = "$argon2id$v=19$m=64,t=2,p=2$gEKTBxF0ruP7NHLOQeiK7Q$UmhC0CHWcRfz5YZawHR5GA"

	header = "name,email,display_name,groups,disabled,password_hash\n"
	zoe    = `zoë,zoe@example.com,"Zoë O’Neil, PhD","dev, ops",no,"` + argon2 + "\"\n"
	clean  = header + zoe + "007,,,,yes,\n"

	authelia = `# yaml-language-server: $schema=user-database.json
---
users:
  zoë:
    displayname: 'Zoë O’Neil, PhD'
    password: '` + argon2 + `'
    email: zoe@example.com
    groups: [ops, dev]
    nickname: Z
  007:
    <<: {disabled: true}
    groups: []
...
`
)

var people = []Row{
	{Name: "zoë", Email: "zoe@example.com", DisplayName: "Zoë O’Neil, PhD", Groups: []string{"dev", "ops"}, PasswordHash: password.ImportedPrefix + argon2},
	{Name: "007", Disabled: true},
}

// expectRows compares all but the lines.
func expectRows(t *testing.T, content string, want []Row) File {
	t.Helper()
	file := Read([]byte(content))
	got := slices.Clone(file.Rows)
	for i := range got {
		got[i].Line = 0
	}
	if len(file.Problems) > 0 || !reflect.DeepEqual(got, want) {
		t.Errorf("%q\n gives %+v %v\n want  %+v", content, got, file.Problems, want)
	}
	return file
}

func encoded(as encoding.Encoding, text string) string {
	text, _ = as.NewEncoder().String(text)
	return text
}

func TestCSVAsSpreadsheetsSaveIt(t *testing.T) {
	semicolons := "name;email;display_name;groups;disabled;password_hash\nzoë;zoe@example.com;Zoë O’Neil, PhD;dev, ops;FALSCH;" + argon2 + "\n007;;;;WAHR;\n"
	tabs := strings.ReplaceAll(semicolons, ";", "\t")
	for form, content := range map[string]string{
		"clean":              clean,
		"byte order mark":    "\ufeff" + clean,
		"CRLF":               strings.ReplaceAll(clean, "\n", "\r\n"),
		"from Markdown":      "```csv\n" + clean + "```\n",
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"no last line end":   strings.TrimSpace(clean),
		"Ctrl-Z":             clean + "\x1a",
		"Windows-1252":       encoded(charmap.Windows1252, semicolons),
		"Unicode text":       encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), tabs),
		"UTF-16BE":           encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		"UTF-16, unmarked":   encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		"sep=":               "sep=;\n" + semicolons,
		"title":              "Our \"people\",,,\nExported:,2026-01-31\n,,,\n" + clean,
		"PowerShell":         "#TYPE Selected.ADUser\n" + clean,
		"empty rows":         "\n" + header + ",,,,,\n" + zoe + " \n007,,,,yes\n\n,,,,,\n",
		"empty columns":      "," + strings.TrimSuffix(strings.ReplaceAll(clean, "\n", ",,\n,"), ","),
		"spaces":             strings.ReplaceAll(semicolons, ";", "\u00a0; "),
		"headings":           strings.Replace(clean, header, " User Name ,E-Mail,NAME,Group,\"Disabled\",Password\n", 1),
		"joined":             header + zoe + "\ufeff" + header + "007,,,,TRUE,\n",
		"lists":              strings.Replace(clean, "dev, ops", "ops;dev\nops|", 1),
		"text as a formula":  strings.Replace(clean, "007", `="007"`, 1),
		"text by apostrophe": strings.Replace(clean, "007", "'007", 1),
		"enabled":            strings.NewReplacer("disabled", "Enabled", ",no,", ",1,", ",yes,", ",0,").Replace(clean),
	} {
		t.Run(form, func(t *testing.T) {
			if file := expectRows(t, content, people); file.Format != "CSV" || file.Ignored != nil {
				t.Errorf("read as %s, without %q", file.Format, file.Ignored)
			}
		})
	}
	expectRows(t, "login\nuser\nlogin\n", []Row{{Name: "user"}, {Name: "login"}})
	expectRows(t, "name,full name\nsam,Sam \"Sy\" Lee\n", []Row{{Name: "sam", DisplayName: `Sam "Sy" Lee`}})
	if file := expectRows(t, ",name,Phone\n1,sam,555\n", []Row{{Name: "sam"}}); !slices.Equal(file.Ignored, []string{"Phone", "column 1"}) {
		t.Errorf("ignored: %q", file.Ignored)
	}
}

func TestAuthelia(t *testing.T) {
	file := expectRows(t, authelia, people)
	if file.Format != "Authelia" || file.Rows[1].Line != 10 || !slices.Equal(file.Ignored, []string{"nickname"}) {
		t.Errorf("%+v", file)
	}
	expectRows(t, `{"users": {"007": {"disabled": true}}}`, people[1:])
	expectRows(t, "users:\n  a: &same {groups: [dev]}\n  b: *same\n  c:\n---\n", []Row{{Name: "a", Groups: []string{"dev"}}, {Name: "b", Groups: []string{"dev"}}, {Name: "c"}})
}

func TestHtpasswd(t *testing.T) {
	hash := password.ImportedPrefix + apr1
	content := "# name,email\r\nusers:" + apr1 + "\n\nkim:" + strings.ReplaceAll(apr1, "$", "$$") + ":JBSWY3DP\nzoë:" + argon2
	file := expectRows(t, content, []Row{{Name: "users", PasswordHash: hash}, {Name: "kim", PasswordHash: hash}, {Name: "zoë", PasswordHash: people[0].PasswordHash}})
	if file.Format != "htpasswd" || file.Rows[1].Line != 4 || len(file.Ignored) != 1 || !strings.Contains(file.Ignored[0], "TOTP") {
		t.Errorf("%+v", file)
	}
}

var refused = map[string][]string{
	"":                             {"The file is empty."},
	"PK\x03\x04":                   {"This is a workbook"},
	"sam,sam@example.com\nuser,\n": {"This is not an htpasswd file"},
	"name\nzoë\nzo\xeb\n":          {"line 3: A character is damaged"},
	encoded(charmap.Windows1251, "name\nиван\n"):   {"line 2: This is neither UTF-8"},
	encoded(charmap.Windows1250, "name\nwałęsa\n"): {"line 2: This is neither UTF-8"},
	encoded(charmap.Macintosh, "name\nrené\n"):     {"line 2: This is neither UTF-8"},
	"name,login,user\n":                            {`line 1: The columns "login" and "user" both mean "name"`},
	"kim,kim@example.com\nname,email\n":            {"line 1: This looks like a user, but the header is on line 2"},
	"title\nname,groups\na,\"x\ny\"\n,x\nA\n":      {"line 5: The user name is missing", `line 6: The user "A" is on line 3 too`},
	"name,hash\nsam," + argon2 + "\n":              {"line 2: There are 4 cells under 2 headings"},
	"name,password\nsam,hunter2\n":                 {"line 2: The password is not a hash"},
	"name,groups\nsam,\"dev\nkim,ops\n":            {"line 2: A quotation mark is out of place"},
	"name,groups\nsam,\"\"\"dev\"\n":               {"line 2: A quotation mark in a list"},
	"name,disabled\nsam,hunter2\n":                 {`line 2: The cell under "disabled" must be`},
	"name,active\nsam,\n":                          {`line 2: The cell under "active" must be`},
	"name\n1.23457E+15\n#NAME?\n":                  {"line 2: A spreadsheet has turned", "line 3: A spreadsheet has turned"},
	"sam:hunter2\nhunter2\nkim:{SHA}abc=\n":        {"line 1: The password is not a hash", "line 2: A line of an htpasswd file", "line 3: The password hash is a single round"},
	"a:" + apr1 + ":JBSW,b:" + apr1:                {"line 1: Put each user on a line"},
	"a:" + apr1 + ",b:" + apr1:                     {"line 1: Put each user on a line"},
	"users:\n  a:\n\tpassword: hunter2\n":          {"line 3: This is not valid YAML"},
	"users:\n  a: {password: *hunter2 }\n":         {"This is not valid YAML"},
	"users:\n  a: hunter2\n  a:\n":                 {"line 2: A user has keys", `line 3: The user "a" is on line 2 too`},
	"users:\n  a:\n    groups: hunter2\n":          {`line 2: "groups", on line 3, must be a list`},
	"users:\n  <<: {a: {}}\n":                      {"line 2: Write the user's name out"},
	"users: {}\n---\nusers: {}\n":                  {"line 2: A second YAML document"},
	"{\n  \"users\": [{\"id\": \"1\"}]\n}\n":       {"line 2: Authelia's file has one key"},
}

func TestProblemsNameTheirLineAndNoPassword(t *testing.T) {
	for content, want := range refused {
		got := Read([]byte(content)).Problems
		begins := func(p Problem, start string) bool { return strings.HasPrefix(p.String(), start) }
		if !slices.EqualFunc(got, want, begins) || strings.Contains(fmt.Sprint(got), "hunter") {
			t.Errorf("%q\n gives %v\n want  %q", content, got, want)
		}
	}
}

func TestLimits(t *testing.T) {
	for want, content := range map[string][]byte{
		"at most 64 MiB":              make([]byte, MaxSize+1),
		"at most 200000 users":        []byte("name\n" + strings.Repeat("a\n", MaxRows+1)),
		"at most 500 columns":         []byte("name" + strings.Repeat(",x", maxFields)),
		"at most 1000000 memberships": []byte("name,groups\na," + strings.Repeat("g|", maxMemberships+1)),
	} {
		if got := Read(content).Problems; len(got) == 0 || !strings.Contains(got[len(got)-1].Message, want) {
			t.Errorf("no problem says %q", want)
		}
	}
}

func export(t *testing.T, rows ...Row) string {
	var file bytes.Buffer
	w := NewWriter(&file)
	for _, row := range rows {
		if err := w.Write(row); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	return file.String()
}

func TestExport(t *testing.T) {
	rows := append(slices.Clone(people), Row{Name: "@ci", DisplayName: "=1+1", Orgs: []string{"cn=a,o=b"}, Roles: []string{"owner@org:acme"}, Service: true})
	const want = `name,email,display_name,groups,orgs,roles,disabled,service,password_hash
zoë,zoe@example.com,"Zoë O’Neil, PhD","dev, ops",,,no,no,"` + argon2 + `"
'007,,,,,,yes,no,
'@ci,,'=1+1,,"""cn=a,o=b""",owner@org:acme,no,yes,
`
	if got := export(t, rows...); got != want {
		t.Errorf("the export is\n%s", got)
	}
	expectRows(t, want, rows)
	expectRows(t, export(t), nil)
}

func FuzzExportComesBack(f *testing.F) {
	for _, text := range []string{"users:", "name", `="1"`, "1E+5", "#N/A", `a;"=b`, "a|b, c", `"`, "'-1", "\ufffd", "sep=;"} {
		f.Add(text, "x")
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		if a == "" || b == "" || plaintext.Check(a, 256) != nil || plaintext.Check(b, 256) != nil {
			return
		}
		row := Row{Name: a, DisplayName: b, Groups: sortedUnique([]string{a, b}), Roles: []string{a}}
		expectRows(t, export(t, row), []Row{row})
	})
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(clean))
	f.Add([]byte(authelia))
	for content := range refused {
		f.Add([]byte(content))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		file := Read(content)
		if file.Format == "" && len(file.Problems) == 0 {
			t.Error("a file of no format has no problem")
		}
		for _, row := range file.Rows {
			if row.Name == "" || row.Line < 1 || row.PasswordHash != "" && !strings.HasPrefix(password.Export(row.PasswordHash), "$") {
				t.Errorf("%+v passed", row)
			}
		}
	})
}

func BenchmarkRead(b *testing.B) {
	for format, c := range map[string]struct{ head, row string }{
		"CSV":      {header, `u%d,u@example.com,Some One,"dev, ops",no,"` + argon2 + "\"\n"},
		"Authelia": {"users:\n", "  u%d:\n    email: u@example.com\n    displayname: Some One\n    groups: [dev, ops]\n    password: " + argon2 + "\n"},
	} {
		b.Run(format, func(b *testing.B) {
			content := []byte(c.head)
			for i := range 100_000 {
				content = fmt.Appendf(content, c.row, i)
			}
			for b.Loop() {
				if file := Read(content); len(file.Rows) != 100_000 {
					b.Fatal(file.Problems[0])
				}
			}
		})
	}
}
