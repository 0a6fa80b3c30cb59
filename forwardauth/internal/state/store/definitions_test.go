package store

import (
	"errors"
	"slices"
	"strconv"
	"testing"
)

func TestAChangeToRulesIsToldFromOneToEveryone(t *testing.T) {
	type update = func(*Tx) error
	site := func(tx *Tx) error { return tx.Definitions().Save(SiteDefinition, "a.test", "body") }
	gone := func(tx *Tx) error { return tx.Definitions().Delete(SiteDefinition, "a.test") }
	all := func(tx *Tx) error { return tx.Grants().DeleteAll() }
	both := func(first, second update) update {
		return func(tx *Tx) error { return errors.Join(first(tx), second(tx)) }
	}
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		r := s.Read(t.Context())
		for name, c := range map[string]struct {
			updates  []update
			everyone bool
		}{
			"one edit": {[]update{site}, false}, "several": {[]update{site, both(site, gone), site}, false},
			"everyone between": {[]update{site, all, site}, true},
			"everyone after":   {[]update{both(site, all)}, true}, "everyone before": {[]update{both(all, site)}, true},
		} {
			from, err := r.Changes().Head()
			for _, change := range c.updates {
				write(t, s, change)
			}
			subjects, _, readErr := r.Changes().After(from)
			ok(t, err, readErr)
			everyone := slices.Contains(subjects, Everything)
			if everyone != c.everyone || !everyone && !slices.Contains(subjects, Rules) {
				t.Errorf("%s: %q", name, subjects)
			}
		}
	})
}

func TestTheEndOfANameOutdatesItsHolders(t *testing.T) {
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		r := s.Read(t.Context())
		write(t, s, func(tx *Tx) (err error) {
			for i := range maxNamedUsers + 1 {
				user := &User{ID: strconv.Itoa(i), Name: strconv.Itoa(i), Memberships: []Membership{{Kind: "group", Name: "all", Source: FromAdmin}, {Kind: "group", Name: "only" + strconv.Itoa(i), Source: FromAdmin}}}
				err = errors.Join(err, tx.Users().Save(nil, user))
			}
			return errors.Join(err, tx.Sessions().Save(&Session{ID: "s", UserID: "7"}), tx.Grants().Save(&Grant{ID: "g", App: "job", UserID: "7", SessionID: "s"}))
		})
		for name, end := range map[string]func(*Tx) error{
			"a small group": func(tx *Tx) error { return tx.Teams().Delete("group", "only7") },
			"an app":        func(tx *Tx) error { return tx.Grants().DeleteIssuedTo("job") },
			"a large group": func(tx *Tx) error { return tx.Teams().Delete("group", "all") },
		} {
			from, err := r.Changes().Head()
			write(t, s, end)
			subjects, _, readErr := r.Changes().After(from)
			ok(t, err, readErr)
			want := []string{"7", Rules}
			if name == "a large group" {
				want = []string{Rules, Everything}
			}
			if !slices.Equal(slices.Sorted(slices.Values(subjects)), slices.Sorted(slices.Values(want))) {
				t.Errorf("%s: %q", name, subjects)
			}
		}
	})
}
