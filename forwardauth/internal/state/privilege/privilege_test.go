package privilege

import (
	"testing"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

func TestWhoMayDoWhat(t *testing.T) {
	user, admin := &policy.Subject{Name: "kim"}, &policy.Subject{Name: "ann", Roles: []string{"admin"}}
	weakAdmin := &policy.Subject{Name: "ann", Roles: []string{"admin"}, NeedsSecondFactor: true}
	// A letter for each act that is allowed: credentials, administration, token, login, own.
	for name, c := range map[string]struct {
		credential  Credential
		recent, old string
	}{
		"nobody":                  {Credential{}, "", ""},
		"the operator":            {Operator, "catlo", "catlo"},
		"a user":                  {Of(user, "u", "s", false), "tlo", "o"},
		"a user's token":          {Of(user, "u", "", false), "o", "o"},
		"an admin":                {Of(admin, "u", "s", false), "catlo", "ao"},
		"an admin's token":        {Of(admin, "u", "", false), "cato", "cato"},
		"an admin's held token":   {Of(admin, "u", "", true), "", ""},
		"an admin with no factor": {Of(weakAdmin, "u", "s", false), "lo", "o"},
		"that admin's token":      {Of(weakAdmin, "u", "", false), "o", "o"},
	} {
		for sure, want := range map[bool]string{true: c.recent, false: c.old} {
			got := ""
			for i, act := range []Act{MakeCredential, Administer, MakeOwnToken, ChangeOwnLogin, ManageOwn} {
				if c.credential.May(act, func() (bool, error) { return sure, nil }) == nil {
					got += "catlo"[i : i+1]
				}
			}
			if got != want {
				t.Errorf("%s, sure: %t: may %q, want %q", name, sure, got, want)
			}
		}
	}
}
