package forwardauth_test

import (
	"encoding/json"
	"os"
	"testing"
)

// The served JavaScript throws for the same vectors, in integration/node.
func TestCheckRefusesWhatTheVectorsDo(t *testing.T) {
	var file struct {
		Vectors []struct {
			Name  string
			Cases json.RawMessage
		}
		Refused map[string]json.RawMessage
	}
	data, err := os.ReadFile("internal/base/policy/testdata/cases.json")
	must(t, err, json.Unmarshal(data, &file))
	equal(t, "there are vectors", len(file.Vectors) > 0 && len(file.Refused) > 0, true)
	w := newWorld(t)
	bearer := w.token("bob")
	status := func(cases json.RawMessage) int {
		return w.api(bearer, "POST /api/check", `{"cases": `+string(cases)+`}`).StatusCode
	}
	for _, vector := range file.Vectors {
		equal(t, vector.Name, status(vector.Cases), 200)
	}
	for name, cases := range file.Refused {
		equal(t, name, status(cases), 400)
	}
}
