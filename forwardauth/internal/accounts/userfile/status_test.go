package userfile

import (
	"fmt"
	"strings"
	"testing"
)

func TestStatusColumns(t *testing.T) {
	cases := []struct {
		heading  string
		enabled  string
		disabled string
	}{
		{heading: "accountEnabled", enabled: "True", disabled: "False"},
		{heading: "is_active", enabled: "1", disabled: "0"},
		{heading: "Block credential", enabled: "False", disabled: "True"},
		{heading: "suspended", enabled: "", disabled: "yes"},
		{heading: "nsAccountLock", enabled: "FALSE", disabled: "TRUE"},
		{heading: "Status", enabled: "ACTIVE", disabled: "DEPROVISIONED"},
		{heading: "Account status", enabled: "Enabled", disabled: "LOCKED_OUT"},
		{heading: "Status [READ ONLY]", enabled: "Active", disabled: "Suspended"},
		{heading: "state", enabled: "active", disabled: "blocked"},
		{heading: "Enabled,LockedOut", enabled: "True,False", disabled: "True,True"},
		{heading: "suspended,archived,status", enabled: "no,no,active", disabled: "yes,no,active"},
	}
	for _, c := range cases {
		content := fmt.Sprintf("name,%s\nkim,%s\nsam,%s\n", c.heading, c.enabled, c.disabled)
		expectRows(t, content, []Row{{Name: "kim"}, {Name: "sam", Disabled: true}})
	}
}

func TestUnclearStatusStopsTheImport(t *testing.T) {
	cases := map[string]string{
		"name,Status\nsam,on leave\n":              `line 2: The cell under "Status" is not a status`,
		"name,Status\nsam,1\n":                     `line 2: The cell under "Status" is not a status`,
		"name,Status\nsam\n":                       `line 2: The cell under "Status" is not a status`,
		"name,accountEnabled\nsam,\n":              `line 2: The cell under "accountEnabled" must be`,
		"name,userAccountControl\nsam,514\n":       `line 1: The column "userAccountControl" looks like an account's status`,
		"name,Employment Status\nsam,left\n":       `line 1: The column "Employment Status" looks like`,
		"name,deleted_at\nsam,2026-01-01\n":        `line 1: The column "deleted_at" looks like`,
		"name,accountExpires\nsam,1\n":             `line 1: The column "accountExpires" looks like`,
		"name,Lifecycle\nkim,ok\nsam,Suspended\n":  `line 3: The column "Lifecycle" is not read, but says "suspended"`,
		"name,City,State\nsam,Austin,blocked\n":    `line 2: The column "State" is not read, but says "blocked"`,
		"name,,email\nsam,DEPROVISIONED,s@a.org\n": `line 2: The column "column 2" is not read`,
		"users:\n  sam: {enabled: false}\n":        `line 2: The key "enabled" looks like an account's status`,
	}
	for content, want := range cases {
		problems := Read([]byte(content)).Problems
		if len(problems) != 1 || !strings.HasPrefix(problems[0].String(), want) {
			t.Errorf("%q\n gives %v\n want  %q", content, problems, want)
		}
	}
}

func TestColumnsThatOnlyResembleAStatusAreIgnored(t *testing.T) {
	const content = "name,City,State,MFA enabled,Last active,PasswordNeverExpires,statusChanged\nsam,Austin,Texas,disabled,2026,True,2025\n"
	file := expectRows(t, content, []Row{{Name: "sam"}})
	if len(file.Ignored) != 6 {
		t.Errorf("ignored: %q", file.Ignored)
	}
}
