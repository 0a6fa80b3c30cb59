package userfile

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// A header is looked for in this much of a file, below any title.
const (
	headRows  = 20
	headBytes = 64 << 10
)

// table is CSV whose header has been found.
type table struct {
	text    string
	comma   rune
	line    int // the header's
	header  []string
	columns []column
	known   int // how many columns have a meaning
	stray   int // a line above the header that looks like a user's, or 0
}

// findTable takes the separator under which a header has the most known columns.
// Excel's "sep=;" needs no reading then: it is one more line above the header.
func findTable(text string) (best *table) {
	for _, comma := range ",;\t|" {
		if found := findHeader(text, comma); found != nil && (best == nil || found.known > best.known) {
			best = found
		}
	}
	return best
}

func findHeader(text string, comma rune) *table {
	records := newReader(text[:min(len(text), headBytes)], comma)
	records.LazyQuotes = true // a title need not be CSV
	var above [][]string
	var lines []int
	for len(above) < headRows {
		cells, err := records.Read()
		if err != nil {
			return nil
		}
		cells = trim(cells)
		if len(cells) == 0 || strings.HasPrefix(cells[0], "sep=") || strings.HasPrefix(cells[0], "#") && len(cells[0]) > 1 {
			continue
		}
		t := table{text: text, comma: comma, header: cells, columns: columnsOf(cells)}
		t.line, _ = records.FieldPos(0)
		t.known = filled(t.columns)
		// One word alone, further down, is more likely a user's name than a header.
		if slices.Contains(t.columns, nameColumn) && (t.known > 1 || len(above) == 0) {
			if at := slices.IndexFunc(above, t.looksLikeRow); at >= 0 {
				t.stray = lines[at]
			}
			return &t
		}
		above = append(above, cells)
		lines = append(lines, t.line)
	}
	return nil
}

// looksLikeRow tells a title from a user whom sorting has put above the header.
func (t *table) looksLikeRow(cells []string) bool {
	at := slices.Index(t.columns, nameColumn)
	return filled(cells) > 1 && at < len(cells) && cells[at] != "" && !strings.ContainsAny(cells[at], " :")
}

func newReader(text string, comma rune) *csv.Reader {
	records := csv.NewReader(strings.NewReader(text))
	records.Comma = comma
	records.FieldsPerRecord = -1
	records.TrimLeadingSpace = comma != '\t' // or empty cells would vanish
	return records
}

// trim takes the space from around each cell, and the empty cells from the end.
func trim(cells []string) []string {
	length := 0
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
		if cells[i] != "" {
			length = i + 1
		}
	}
	return cells[:length]
}

func filled[T ~string](cells []T) (count int) {
	for _, cell := range cells {
		if cell != "" {
			count++
		}
	}
	return count
}

func (r *reading) readCSV(t *table) {
	r.Format = "CSV"
	if !r.vetHeader(t) {
		return
	}
	body := t.text
	above := t.line - 1
	for range above {
		_, body, _ = strings.Cut(body, "\n")
	}
	records := newReader(body, t.comma)
	_, _ = records.Read() // the header
	for more := true; more; {
		cells, line, err := nextRecord(records, body)
		cells = trim(cells)
		switch {
		case errors.Is(err, io.EOF):
			return
		case err != nil:
			more = r.take(above+line, func() (Row, error) { return Row{}, err })
		case len(cells) == 0:
		case t.known > 1 && slices.Equal(cells, t.header): // files were joined
		default:
			more = r.take(above+line, func() (Row, error) { return r.csvRow(t, cells) })
		}
	}
}

// nextRecord forgives pairs of quotation marks within a cell, line by line. Over the
// whole file, that leniency would let one that is not closed swallow the rows below.
func nextRecord(records *csv.Reader, text string) (cells []string, line int, err error) {
	start := records.InputOffset()
	cells, err = records.Read()
	broken, isBroken := errors.AsType[*csv.ParseError](err)
	if !isBroken {
		if err == nil {
			line, _ = records.FieldPos(0)
		}
		return cells, line, err
	}
	if raw := text[start:records.InputOffset()]; errors.Is(err, csv.ErrBareQuote) && strings.Count(raw, `"`)%2 == 0 {
		lenient := newReader(raw, records.Comma)
		lenient.LazyQuotes = true
		cells, err = lenient.Read()
		return cells, broken.StartLine, err
	}
	return nil, broken.StartLine, refusal.Invalid(
		`A quotation mark is out of place or not closed. Put a cell that has one in quotes, and double it: "6"" disks".`,
	)
}

func (r *reading) vetHeader(t *table) bool {
	if t.stray > 0 {
		r.fail(t.stray, "This looks like a user, but the header is on line %d. Move the header to the top.", t.line)
	}
	if len(t.columns) > maxFields {
		r.fail(t.line, "A file can have at most %d columns.", maxFields)
		return false
	}
	readable := true
	for i, c := range t.columns {
		if first := slices.Index(t.columns, c); c != "" && !c.isStatus() && first < i {
			r.fail(t.line, "The columns %.40q and %.40q both mean %q. Remove one.", t.header[first], t.header[i], c)
			return false
		}
		if c == "" && t.header[i] != "" {
			r.ignore(t.header[i])
		}
		if c == "" && resemblesStatus(t.header[i]) {
			r.fail(t.line, `The column %.40q looks like an account's status, and Postern cannot read it. Replace it with a column `+
				`"disabled" of "yes" and "no", or remove it if it does not say who may sign in.`, t.header[i])
			readable = false
		}
	}
	return readable
}

func (r *reading) csvRow(t *table, cells []string) (row Row, err error) {
	if len(cells) > len(t.columns) {
		return row, refusal.Invalid(
			"There are %d cells under %d headings. Put a cell that has a %q in quotes.",
			len(cells),
			len(t.columns),
			t.comma,
		)
	}
	for i, c := range t.columns {
		cell := ""
		if i < len(cells) {
			cell = cells[i]
		}
		heading := t.header[i]
		if heading == "" && cell != "" {
			heading = "column " + strconv.Itoa(i+1)
			r.ignore(heading)
		}
		if err := c.set(&row, heading, cell); err != nil {
			return row, err
		}
	}
	return row, nil
}
