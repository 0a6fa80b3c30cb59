package enginetest

import (
	"bytes"
	"context"
	"mime/multipart"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth"
)

// ForeignHash is GoodPassword from "openssl passwd -apr1".
const ForeignHash = "$apr1$r31Tx9Qa$yNGg3a14cmbv0/xZknkoT0"

// Import is "postern user import".
func (w *World) Import(file string, dryRun bool) (report forwardauth.ImportReport, refused error) {
	w.Helper()
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		report, refused = admin.ImportUsers(ctx, strings.NewReader(file), dryRun)
		return nil
	})
	return report, refused
}

func (w *World) MustImport(file string) forwardauth.ImportReport {
	w.Helper()
	report, err := w.Import(file, false)
	if err != nil {
		w.Fatalf("%v %v", err, report.Problems)
	}
	return report
}

// Export is "postern user export".
func (w *World) Export() string {
	w.Helper()
	var file strings.Builder
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, err := admin.ExportUsers(ctx, &file)
		return err
	})
	return file.String()
}

// Upload posts a form with the field "file" and some checkboxes, and follows no redirect.
func (b *Browser) Upload(address, file string, ticked []string, headers ...string) *Answer {
	b.Helper()
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	part, err := form.CreateFormFile("file", "users")
	Must(b, err)
	_, err = part.Write([]byte(file))
	for _, name := range ticked {
		Must(b, form.WriteField(name, "on"))
	}
	Must(b, err, form.Close())
	return b.Send(
		http.MethodPost,
		address,
		body.String(),
		append(headers, "Content-Type", form.FormDataContentType(), "Sec-Fetch-Mode", "navigate")...)
}
