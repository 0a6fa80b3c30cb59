package forwardauth_test

import (
	"context"
	"crypto/x509"
	"net/http/httptest"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestCacheDoesNotOutliveAFailover(t *testing.T) {
	for name, caughtUp := range map[string]bool{"no poll saw the lost write": false, "the counter repeats": true} {
		t.Run(name, func(t *testing.T) {
			w := NewWorld(t)
			promote := w.Standby()
			b := w.OnWiki("bob")
			if caughtUp {
				Must(t, w.CatchUp(t.Context()))
				b.Fetch(WikiURL).Expect(200)
			}
			promote()
			if caughtUp {
				w.OnWiki("alice")
			}
			Must(t, w.CatchUp(t.Context()))
			b.Fetch(WikiURL).Expect(401)
		})
	}
}

// Making a grant or a user outdates nothing, so the log must be sealed for its own sake.
func TestCacheForgetsWhatAFailoverUnmade(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) { c.ClientCertificates = &forwardauth.ClientCertificates{} })
	b := w.SignedIn("bob")
	Must(t, w.CatchUp(t.Context()))
	promote := w.Standby()
	access := b.OAuthTokens("openid foo").Field("access_token")
	w.API(access, "GET https://api.example.com/", "").Expect(200)
	promote()
	Must(t, w.CatchUp(t.Context()))
	w.API(access, "GET https://api.example.com/", "").Expect(401)

	certificate := issue(t, "carol", nil).Leaf
	withCertificate := func() int {
		request := httptest.NewRequest("GET", OtherURL, nil)
		request.TLS.VerifiedChains = [][]*x509.Certificate{{certificate}}
		_, status := w.Guarded(request)
		return status
	}
	promote = w.Standby()
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		return admin.AddUser(ctx, "carol", forwardauth.UserChange{})
	})
	Equal(t, "a new user's certificate", withCertificate(), 200)
	promote()
	Must(t, w.CatchUp(t.Context()))
	Equal(t, "a lost user's certificate", withCertificate(), 401)
}
