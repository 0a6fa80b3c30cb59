package store

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func TestAFullDiskIsRememberedUntilThereIsRoom(t *testing.T) {
	s, err := OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "postern.db"))
	ok(t, err)
	defer func() { ok(t, s.Close()) }()
	limit := func(pages int) {
		_, err := s.writer.Exec(fmt.Sprint("PRAGMA max_page_count = ", pages))
		ok(t, err)
	}
	if err := s.Update(t.Context(), func(tx *Tx) error { return tx.exec("INSERT INTO postern_meta (name) VALUES ('no value')") }); err == nil || s.WriteFault() != "" {
		t.Errorf("another error, %v, gave %q", err, s.WriteFault())
	}
	limit(1)
	err = s.Update(t.Context(), func(tx *Tx) error { return tx.Metadata().Set("large", strings.Repeat("x", 100_000)) })
	if !strings.Contains(fmt.Sprint(err), "disk is full: make room") {
		t.Errorf("the write: %v", err)
	}
	if err := s.CheckWritable(t.Context()); err == nil || s.WriteFault() != diskFull {
		t.Errorf("while full: %v, %q", err, s.WriteFault())
	}
	limit(100_000)
	ok(t, s.CheckWritable(t.Context()))
	if s.WriteFault() != "" || count(t, s, "meta") != 0 {
		t.Errorf("with room: %q, and %d rows left", s.WriteFault(), count(t, s, "meta"))
	}
}

func TestAListOfHostsLeadsToThePrimary(t *testing.T) {
	for address, want := range map[string]bool{
		"postgres://a.test/postern": false, "postgres://a.test,b.test/postern": true, "postgres://a.test:1,a.test:2/postern": true,
		"postgres://a.test,b.test/postern?target_session_attrs=any": false,
	} {
		config, err := parsePostgres(address)
		ok(t, err)
		if (config.ValidateConnect != nil) != want {
			t.Errorf("%s: want %v", address, want)
		}
	}
}
