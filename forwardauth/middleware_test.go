package forwardauth_test

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestMiddleware(t *testing.T) {
	w := NewWorld(t)
	w.Change("bob", forwardauth.UserChange{Roles: []string{"reader"}})
	secret := w.Token("bob")
	request := httptest.NewRequest("GET", OtherURL+"/?a=%26&postern_token="+secret+"&b", nil)
	request.Header = http.Header{
		"Remote-User": {"alice"}, "Remote_user": {"alice"}, "remote.groups": {"admins"}, "Remote-Addr": {"kept"},
		"Connection": {"Upgrade, remote-user", "Remote-Roles"}, "Authorization": {"Basic kept"}, "X-Token": {secret, "kept"}, "X-Postern-Token": {"x"},
		"Cookie": {"__Host-postern_site=x; app=kept", "__Secure-postern_domain=y"},
	}
	seen, _ := w.Guarded(request)
	Equal(t, "the headers", seen.Header, http.Header{
		"Remote-User": {"bob"}, "Remote-Email": {"bob+x@example.com"}, "Remote-Name": {""}, "Remote-Groups": {"staff"}, "Remote-Roles": {"reader"}, "Remote-Expiry": {""},
		"Remote-Addr": {"kept"}, "Connection": {"Upgrade"}, "Authorization": {"Basic kept"}, "X-Token": {"kept"}, "Cookie": {"app=kept"},
	})
	Equal(t, "the query", seen.URL.RawQuery, "a=%26&b")
	canRead := forwardauth.Case{Permissions: []string{"post:content/viewer/view"}}
	Equal(t, "the identity", forwardauth.IdentityFrom(seen.Context()).Evaluate(canRead).Allowed, true)

	seen.Header["Remote-User"][0] = "changed by the application"
	seen, _ = w.Guarded(request)
	Equal(t, "the next request", seen.Header.Get("Remote-User"), "bob")

	seen, _ = w.Guarded(httptest.NewRequest("GET", WikiURL+"/feed", nil))
	Equal(t, "nobody", forwardauth.IdentityFrom(seen.Context()).Evaluate(forwardauth.Case{}).Allowed, false)
	claiming := httptest.NewRequest("GET", WikiURL+"/office", nil)
	claiming.Header.Set("X-Forwarded-For", "10.0.0.1")
	_, status := w.Guarded(claiming)
	Equal(t, "a client's claim to an address", status, 401)
}

// issue makes a client certificate, or with no issuer an authority.
func issue(t *testing.T, name string, issuer *tls.Certificate) *tls.Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	fields := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, EmailAddresses: []string{name + "@example.com"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: issuer == nil, BasicConstraintsValid: true, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	issuer = cmp.Or(issuer, &tls.Certificate{Leaf: fields, PrivateKey: key})
	der, err := x509.CreateCertificate(rand.Reader, fields, issuer.Leaf, key.Public(), issuer.PrivateKey)
	Must(t, err)
	leaf, err := x509.ParseCertificate(der)
	Must(t, err)
	return &tls.Certificate{Leaf: leaf, PrivateKey: key}
}

func TestClientCertificates(t *testing.T) {
	authority := issue(t, "authority", nil)
	asPEM := func(c *tls.Certificate) []byte {
		return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Leaf.Raw})
	}
	file := filepath.Join(t.TempDir(), "ca.pem")
	Must(t, os.WriteFile(file, asPEM(authority), 0o600))
	off := NewWorld(t)
	w := off.Replica(func(c *forwardauth.Config) {
		c.ClientCertificates = &forwardauth.ClientCertificates{Header: "x-client-cert", CA: file}
	})
	bob := issue(t, "bob", authority)
	send := func(w *World, value string) int { return w.Ask("/authrequest", "X-Client-Cert", value).Code }
	fromNginx := url.PathEscape(string(asPEM(bob)))
	Equal(t, "from nginx", send(w, fromNginx), 200)
	Equal(t, "from Caddy or Traefik", send(w, base64.StdEncoding.EncodeToString(bob.Leaf.Raw)+",issuer"), 200)
	Equal(t, "not opted in", send(off, fromNginx), 401)
	Equal(t, "self-signed", send(w, url.PathEscape(string(asPEM(issue(t, "bob", nil))))), 401)
	Equal(t, "no such user", send(w, url.PathEscape(string(asPEM(issue(t, "eve", authority))))), 401)

	direct := httptest.NewRequest("GET", WikiURL, nil)
	direct.Header.Set("X-Client-Cert", fromNginx)
	direct.TLS.PeerCertificates = []*x509.Certificate{bob.Leaf}
	_, status := w.Guarded(direct)
	Equal(t, "in process, from a header or unverified", status, 401)
	byEmail := off.Replica(func(c *forwardauth.Config) { c.ClientCertificates = &forwardauth.ClientCertificates{UserFrom: "email"} })
	direct.TLS.VerifiedChains = [][]*x509.Certificate{{issue(t, "alice", authority).Leaf}}
	seen, _ := byEmail.Guarded(direct)
	Equal(t, "in process, verified", seen.Header.Get("Remote-User"), "alice")
	w.Advance(2 * time.Hour)
	Equal(t, "expired", send(w, fromNginx), 401)
}
