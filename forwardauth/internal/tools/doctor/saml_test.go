package doctor_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestSAMLProviders(t *testing.T) {
	up := NewFakeSAML(t)
	down := NewFakeSAML(t)
	file := filepath.Join(t.TempDir(), "idp.xml")
	down.Publish("")
	ageing := `<IDPSSODescriptor WantAuthnRequestsSigned="true" validUntil="` + time.Now().Add(time.Hour).UTC().Format(time.RFC3339) + `"`
	Must(t, os.WriteFile(file, []byte(strings.Replace(SAMLMetadata(0), "<IDPSSODescriptor", ageing, 1)), 0o600))
	w := NewWorld(t, overHTTP, up.As("campus"), down.As("down"), up.As("filed", func(p *forwardauth.Provider) { p.Metadata = file }))
	output := examine(t, w.Config, front(w))
	Contains(t, "output", output, "ok provider campus has the metadata of "+SAMLIssuer, "FAIL provider down: its metadata will not do", "answers 503",
		"filed asks for signed requests", "filed: its metadata expires", "filed: its last certificate runs to 1970-01-01")
	Lacks(t, "output", output, "campus:", "client secret")
}
