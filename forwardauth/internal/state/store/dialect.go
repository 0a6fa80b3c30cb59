package store

import (
	"io"
	"io/fs"
	"strings"

	"github.com/pressly/goose/v3"
)

// inDialect shows migrations as one database is to run them. Triggers have no common
// spelling, so the lines from "-- only DIALECT" to the next such line, or to "-- both", are for that one alone.
type inDialect struct {
	fs.FS
	dialect goose.Dialect
}

func (d inDialect) Open(name string) (fs.File, error) {
	file, err := d.FS.Open(name)
	if err != nil || !strings.HasSuffix(name, ".sql") {
		return file, err
	}
	whole, err := fs.ReadFile(d.FS, name)
	var kept strings.Builder
	wanted := true
	for line := range strings.Lines(string(whole)) {
		if only, marks := strings.CutPrefix(strings.TrimSpace(line), "-- only "); marks || strings.TrimSpace(line) == "-- both" {
			wanted = !marks || only == string(d.dialect)
		} else if wanted {
			kept.WriteString(line)
		}
	}
	return rewritten{File: file, text: strings.NewReader(kept.String())}, err
}

type rewritten struct {
	fs.File
	text io.Reader
}

func (r rewritten) Read(p []byte) (int, error) { return r.text.Read(p) }
