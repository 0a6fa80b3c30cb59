package privilege

import (
	"testing"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

func TestWhoMayDoWhat(t *testing.T) {
	user := &policy.Subject{Name: "kim"}
	admin := &policy.Subject{Name: "ann", Roles: []string{"admin"}}
	weakAdmin := &policy.Subject{Name: "ann", Roles: []string{"admin"}, NeedsSecondFactor: true}
	program := func(c Credential) Credential { c.IsXToken = true; return c }
	// A letter for each act that is allowed: credentials, handing over, administration, token, login, own.
	for name, c := range map[string]struct {
		credential  Credential
		recent, old string
	}{
		"nobody":                  {Credential{}, "", ""},
		"the operator":            {Operator, "chatlo", "chatlo"},
		"a user":                  {NewCredential(user, "u", "s", false), "tlo", "o"},
		"a user's token":          {NewCredential(user, "u", "", false), "o", "o"},
		"an admin":                {NewCredential(admin, "u", "s", false), "chatlo", "ao"},
		"an admin's X-Token":      {program(NewCredential(admin, "u", "s", false)), "chatlo", "hao"},
		"a user's X-Token":        {program(NewCredential(user, "u", "s", false)), "tlo", "o"},
		"an admin's token":        {NewCredential(admin, "u", "", false), "chato", "chato"},
		"an admin's held token":   {NewCredential(admin, "u", "", true), "", ""},
		"an admin with no factor": {NewCredential(weakAdmin, "u", "s", false), "lo", "o"},
		"that admin's token":      {NewCredential(weakAdmin, "u", "", false), "o", "o"},
	} {
		for sure, want := range map[bool]string{true: c.recent, false: c.old} {
			got := ""
			for i, act := range []Action{MakeCredential, TransferControl, Administer, MakeOwnToken, ChangeOwnLogin, ManageOwn} {
				if c.credential.May(act, func() (bool, error) { return sure, nil }) == nil {
					got += "chatlo"[i : i+1]
				}
			}
			if got != want {
				t.Errorf("%s, sure: %t: may %q, want %q", name, sure, got, want)
			}
		}
	}
}
