package openid

import (
	"crypto/x509"
	"net/http"
	"testing"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
)

// TrustDocumentsFrom has metadata documents fetched under a test's own certificate.
func TrustDocumentsFrom(t *testing.T, certificate *x509.Certificate) {
	pool := x509.NewCertPool()
	usual := documentClient
	pool.AddCert(certificate)
	documentClient = func() *http.Client { return outbound.NewClient(pool) }
	t.Cleanup(func() { documentClient = usual })
}
