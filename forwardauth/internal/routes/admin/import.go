package admin

import (
	"io"
	"net/http"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/userfile"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// maxProblemsShown keeps the page small. The command line lists them all.
const maxProblemsShown = 200

var importPage = page.New(templates, "import")

// importRoutes asks for a recent login before it shows the form, because a chosen file would be lost during that login.
func (p Pages) importRoutes() map[string]web.Handler {
	showForm := func(v *web.Visit) error { return showImport(v, nil, directory.ImportReport{}) }
	return map[string]web.Handler{
		"GET /admin/import":         web.For(privilege.MakeCredential, showForm),
		"POST /admin/import":        web.For(privilege.MakeCredential, p.importUsers),
		"POST /admin/import/export": p.exportUsers,
	}
}

func (p Pages) importUsers(v *web.Visit) error {
	content, err := v.Upload("file", userfile.MaxSize)
	if err != nil {
		return showImport(v, err, directory.ImportReport{})
	}
	request := directory.Request{Actor: v.Actor(), DryRun: v.Checked("dry_run")}
	report, err := p.directory.Imports.Import(v.Context(), request, content)
	return showImport(v, err, report)
}

func showImport(v *web.Visit, after error, report directory.ImportReport) error {
	listed := report.Problems[:min(len(report.Problems), maxProblemsShown)]
	view := page.View{
		Title:    "Import and export",
		Nav:      v.Nav("users"),
		Warnings: report.Warnings,
		Data:     data{"Problems": listed, "More": len(report.Problems) - len(listed), "Tried": report.DryRun && after == nil},
	}
	if after == nil && v.Method == http.MethodPost {
		view.Notice = report.String()
	}
	return v.ShowAfter(after, importPage, view)
}

func (p Pages) exportUsers(v *web.Visit) error {
	file := &download{w: v.W, name: "postern-users.csv"}
	_, err := p.directory.Imports.Export(v.Context(), v.Actor(), file)
	if err != nil && file.begun {
		p.env.Log.Warn("an export of the users failed before its end", zap.Error(err))
		panic(http.ErrAbortHandler) // closes the connection, so that the client cannot take a part for the whole file
	}
	return err
}

// download sets the headers of a CSV file only at its first write. Until then, a refusal can still be shown as a page.
type download struct {
	w     http.ResponseWriter
	name  string
	begun bool
}

func (d *download) Write(data []byte) (int, error) {
	if !d.begun {
		d.begun = true
		d.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		d.w.Header().Set("Content-Disposition", `attachment; filename="`+d.name+`"`)
		// Without a byte order mark, Excel reads the file as Windows-1252.
		if _, err := io.WriteString(d.w, "\ufeff"); err != nil {
			return 0, err
		}
	}
	return d.w.Write(data)
}
