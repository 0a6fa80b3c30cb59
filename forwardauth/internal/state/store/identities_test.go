package store

import (
	"errors"
	"testing"
	"time"
)

func TestFirstFormatsReplicaGoesOnInserting(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, func(tx *Tx) error {
			return errors.Join(tx.SaveUser(nil, &User{ID: "u", Name: "sam"}),
				tx.exec("INSERT INTO postern_identities (provider, subject, user_id, tokens, check_at, doubt_at) VALUES ('work', '1', 'u', '', 0, 0)"),
				tx.exec(`INSERT INTO postern_sessions (id, user_id, secret_hash, methods, second_factor, remembered, address, user_agent, provider,
					provider_session, id_token, created_at, authenticated_at, seen_at, expires_at) VALUES ('s', 'u', '', '', FALSE, FALSE, '', '', 'work', '', '', 0, 0, 0, 0)`))
		})
		_, linkErr := s.Read(t.Context()).Identity("work", "1")
		_, sessionErr := s.Read(t.Context()).Session("s")
		ok(t, linkErr, sessionErr)
	})
}

func TestDueIdentities(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		write(t, s, func(tx *Tx) error {
			return errors.Join(tx.SaveUser(nil, &User{ID: "u", Name: "sam"}),
				tx.SaveIdentity(&Identity{Provider: "work", Subject: "held", UserID: "u", Tokens: "t"}),
				tx.SaveIdentity(&Identity{Provider: "work", Subject: "in doubt", UserID: "u", DoubtAt: noon}),
				tx.SaveIdentity(&Identity{Provider: "work", Subject: "withdrawn", UserID: "u"}),
				tx.SaveIdentity(&Identity{Provider: "work", Subject: "later", UserID: "u", Tokens: "t", CheckAt: noon.Add(time.Second)}))
		})
		for idleToo, want := range map[bool]int{false: 0, true: 2} {
			due, err := s.Read(t.Context()).DueIdentities("work", noon, idleToo, 10)
			if ok(t, err); len(due) != want {
				t.Errorf("with idleToo %t, %d are due, want %d", idleToo, len(due), want)
			}
		}
	})
}
