package userfile

import (
	"encoding/csv"
	"io"

	"github.com/postern/postern/forwardauth/internal/accounts/password"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

// Writer writes users as CSV whose cells stay text in a spreadsheet.
type Writer struct{ file *csv.Writer }

// exportedColumns are in the order in which [Writer.Write] writes the cells.
var exportedColumns = []column{
	nameColumn, emailColumn, displayNameColumn, groupsColumn, orgsColumn, rolesColumn, disabledColumn, serviceColumn, hashColumn,
}

// NewWriter begins a file with its header.
func NewWriter(w io.Writer) *Writer {
	file := csv.NewWriter(w)
	var header []string
	for _, c := range exportedColumns {
		header = append(header, string(c))
	}
	_ = file.Write(header) // Flush reports any error
	return &Writer{file: file}
}

// Write adds a user.
func (w *Writer) Write(row Row) error {
	cells := []string{
		row.Name, row.Email, row.DisplayName, joinList(row.Groups), joinList(row.Orgs), joinList(row.Roles),
		yesOrNo(row.Disabled), yesOrNo(row.Service), password.Export(row.PasswordHash),
	}
	for i, text := range cells {
		cells[i] = plaintext.ToCell(text)
	}
	return w.file.Write(cells)
}

// Flush ends the file.
func (w *Writer) Flush() error {
	w.file.Flush()
	return w.file.Error()
}

// yesOrNo avoids "true", which a spreadsheet would save in its own language.
func yesOrNo(yes bool) string {
	if yes {
		return "yes"
	}
	return "no"
}
