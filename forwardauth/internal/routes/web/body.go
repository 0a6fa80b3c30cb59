package web

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// JSON is the media type of most API responses.
const JSON = "application/json"

// Send writes a response whose body is the JSON encoding of body.
func (v *Visit) Send(status int, mediaType string, body any) {
	v.W.Header().Set("Content-Type", mediaType)
	v.W.WriteHeader(status)
	_ = json.NewEncoder(v.W).Encode(body) // fails only if the client has gone
}

// DecodeStrictly decodes exactly one JSON value. An unknown field is an error, so that a misspelt "deny" is not
// silently dropped.
func DecodeStrictly(data []byte, into any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		return BadBody(err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return refusal.Invalid("The request holds more than one JSON value.")
	}
	return nil
}

// ReadBody returns the request's body, without a byte-order mark.
func (v *Visit) ReadBody() ([]byte, error) {
	data, err := io.ReadAll(v.Body)
	if err != nil {
		return nil, BadBody(err)
	}
	return bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff"))), nil
}

// boundedBody is a request body limited to [MaxBody]. It keeps the original body, so that [Visit.Upload] can apply a
// higher limit.
type boundedBody struct {
	io.ReadCloser
	unlimited io.ReadCloser
}

// Upload reads a multipart form and returns the file in field, of up to limit bytes. Nothing is written to disk. The
// other fields are added to v.Form. Call it only after checking that the user may send that much data.
func (v *Visit) Upload(field string, limit int64) ([]byte, error) {
	if body, ok := v.Body.(boundedBody); ok {
		v.Body = http.MaxBytesReader(v.W, body.unlimited, limit+MaxBody)
	}
	err := v.ParseMultipartForm(limit + MaxBody)
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, refusal.New(http.StatusRequestEntityTooLarge, "The file is larger than %d MB.", limit>>20)
	}
	if err != nil {
		return nil, BadBody(err)
	}
	file, header, err := v.FormFile(field)
	if err != nil {
		return nil, refusal.Invalid("Choose a file.")
	}
	defer func() { _ = file.Close() }()
	content := make([]byte, header.Size)
	if _, err := io.ReadFull(file, content); err != nil {
		return nil, err
	}
	return content, nil
}

// TokenSpec reads the form for a new API token, which the shared "tokens" template renders.
func (v *Visit) TokenSpec() (directory.TokenSpec, error) {
	spec := directory.TokenSpec{Name: v.Field("name"), Hosts: Words(v.Field("hosts"))}
	expires := cmp.Or(v.Field("expires"), "off")
	if err := spec.Expires.UnmarshalText([]byte(expires)); err != nil {
		return spec, refusal.Invalid("%v.", err)
	}
	return spec, nil
}
