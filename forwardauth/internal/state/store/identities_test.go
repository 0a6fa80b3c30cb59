package store

import (
	"errors"
	"testing"
	"time"
)

func TestDueIdentities(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, func(tx *Tx) error {
			return errors.Join(tx.Users().Save(nil, &User{ID: "u", Name: "sam"}),
				tx.Identities().Save(&Identity{Provider: "work", Subject: "held", UserID: "u", Tokens: "t"}),
				tx.Identities().Save(&Identity{Provider: "work", Subject: "in doubt", UserID: "u", FailingSince: noon}),
				tx.Identities().Save(&Identity{Provider: "work", Subject: "withdrawn", UserID: "u"}),
				tx.Identities().Save(&Identity{Provider: "work", Subject: "later", UserID: "u", Tokens: "t", CheckAt: noon.Add(time.Second)}))
		})
		for idleToo, want := range map[bool]int{false: 0, true: 2} {
			due, err := s.Read(t.Context()).Identities().DueForCheck("work", noon, idleToo, 10)
			ok(t, err)
			if len(due) != want {
				t.Errorf("with idleToo %t, %d are due, want %d", idleToo, len(due), want)
			}
		}
	})
}
