package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// JSON is the media type of most answers to programs.
const JSON = "application/json"

// Send answers with a value as JSON.
func (v *Visit) Send(status int, mediaType string, body any) {
	v.W.Header().Set("Content-Type", mediaType)
	v.W.WriteHeader(status)
	_ = json.NewEncoder(v.W).Encode(body) // fails only if the client has gone
}

// DecodeStrictly reads one JSON value. An unknown field is an error: a
// misspelt "deny" must not pass for none.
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
