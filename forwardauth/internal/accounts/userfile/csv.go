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

// The header may follow a title, so it is searched for within these limits.
const (
	headRows  = 20
	headBytes = 64 << 10
)

// table is CSV whose header has been found.
type table struct {
	text          string
	comma         rune
	line          int // the line of the header
	header        []string
	columns       []column
	known         int // the number of recognised columns
	misplacedLine int // a line above the header that looks like a user, or 0
}

// findTable tries each separator, and picks the one that gives a header with the most recognised columns. Excel's
// "sep=;" line therefore needs no special handling, and is skipped like any other line above the header.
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
	records.LazyQuotes = true // a title above the header may not be valid CSV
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
		t.known = countNonEmpty(t.columns)
		// Below the first row, a single recognised word is more likely a user's name than a header.
		if slices.Contains(t.columns, nameColumn) && (t.known > 1 || len(above) == 0) {
			if at := slices.IndexFunc(above, t.looksLikeRow); at >= 0 {
				t.misplacedLine = lines[at]
			}
			return &t
		}
		above = append(above, cells)
		lines = append(lines, t.line)
	}
	return nil
}

// looksLikeRow reports whether a line above the header is a user, moved there by sorting, rather than a title.
func (t *table) looksLikeRow(cells []string) bool {
	at := slices.Index(t.columns, nameColumn)
	return countNonEmpty(cells) > 1 && at < len(cells) && cells[at] != "" && !strings.ContainsAny(cells[at], " :")
}

func newReader(text string, comma rune) *csv.Reader {
	records := csv.NewReader(strings.NewReader(text))
	records.Comma = comma
	records.FieldsPerRecord = -1
	records.TrimLeadingSpace = comma != '\t' // trimming tabs would drop empty cells
	return records
}

// trim removes the spaces around each cell, and drops empty cells at the end.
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

func countNonEmpty[T ~string](cells []T) (count int) {
	for _, cell := range cells {
		if cell != "" {
			count++
		}
	}
	return count
}

func (r *parser) readCSV(t *table) {
	r.Format = "CSV"
	if !r.validateHeader(t) {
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
			more = r.addRow(above+line, func() (Row, error) { return Row{}, err })
		case len(cells) == 0:
		case t.known > 1 && slices.Equal(cells, t.header): // a repeated header, from concatenated files
		default:
			more = r.addRow(above+line, func() (Row, error) { return r.csvRow(t, cells) })
		}
	}
}

// nextRecord reads one record. If it has balanced quotation marks inside an unquoted cell, that record alone is parsed
// again leniently. Parsing the whole file leniently would let an unclosed quotation mark swallow the following rows.
func nextRecord(records *csv.Reader, text string) (cells []string, line int, err error) {
	start := records.InputOffset()
	cells, err = records.Read()
	if err == nil {
		line, _ = records.FieldPos(0)
		return cells, line, nil
	}
	syntaxError, isSyntaxError := errors.AsType[*csv.ParseError](err)
	if !isSyntaxError {
		return cells, 0, err
	}
	raw := text[start:records.InputOffset()]
	if errors.Is(err, csv.ErrBareQuote) && strings.Count(raw, `"`)%2 == 0 {
		lenient := newReader(raw, records.Comma)
		lenient.LazyQuotes = true
		cells, err = lenient.Read()
		return cells, syntaxError.StartLine, err
	}
	return nil, syntaxError.StartLine, refusal.Invalid(
		`A quotation mark is out of place or not closed. Put a cell that has one in quotes, and double it: "6"" disks".`,
	)
}

func (r *parser) validateHeader(t *table) bool {
	if t.misplacedLine > 0 {
		r.fail(t.misplacedLine, "This looks like a user, but the header is on line %d. Move the header to the top.", t.line)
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

func (r *parser) csvRow(t *table, cells []string) (row Row, err error) {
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

// separators separate the names in one cell. A name that contains one is quoted, as in CSV.
const separators = ",;|\n"

func joinList(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = name
		if strings.ContainsAny(name, separators+`"`) {
			quoted[i] = `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
		}
	}
	return strings.Join(quoted, ", ")
}

func splitList(cell string) (names []string, err error) {
	inQuotes := false
	isSeparator := func(r rune) bool {
		if r == '"' {
			inQuotes = !inQuotes
		}
		return !inQuotes && strings.ContainsRune(separators, r)
	}
	for rest := cell; rest != ""; {
		name := rest
		if end := strings.IndexFunc(rest, isSeparator); end >= 0 {
			name = rest[:end]
			rest = rest[end+1:]
		} else {
			rest = ""
		}
		name = strings.TrimSpace(name)
		if len(name) >= 2 && name[0] == '"' && name[len(name)-1] == '"' {
			name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
		}
		if name != "" {
			names = append(names, name)
		}
	}
	if inQuotes {
		return nil, refusal.Invalid("A quotation mark in a list of names is not closed.")
	}
	return names, nil
}
