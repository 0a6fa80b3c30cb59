package registry

import (
	"bytes"
	"encoding/json"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// wrapped is how format 2 stored some sites and apps.
type wrapped struct {
	Real any `json:"format_2"`
}

// ReadDefinition reads a stored site, role or app into body.
func ReadDefinition(r *store.Reader, kind, name string, body any) error {
	var stored json.RawMessage
	if err := r.Definition(kind, name, &stored); err != nil {
		return err
	}
	return decode(stored, body)
}

func decode(stored []byte, body any) error {
	var inner json.RawMessage
	if bytes.Contains(stored, []byte(`"format_2"`)) {
		if err := json.Unmarshal(stored, &wrapped{&inner}); err != nil {
			return err
		}
	}
	if inner != nil {
		stored = inner
	}
	return json.Unmarshal(stored, body)
}
