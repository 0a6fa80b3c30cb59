package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"
)

// PrivateCA writes a new authority's certificate, and a certificate from it for 127.0.0.1 with its key.
func (r *Rig) PrivateCA(name string) (authority, certificate, key string) {
	write := func(file, kind string, der []byte, err error) string {
		r.Must(err)
		return r.Write(file, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	signer, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.Must(err)
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.Must(err)
	until := time.Now().Add(24 * time.Hour)
	root := &x509.Certificate{Subject: pkix.Name{CommonName: name + " CA"}, NotAfter: until, IsCA: true, BasicConstraintsValid: true}
	leaf := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: until, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, root, root, signer.Public(), signer)
	authority = write(name+"-ca.pem", "CERTIFICATE", der, err)
	der, err = x509.CreateCertificate(rand.Reader, leaf, root, private.Public(), signer)
	certificate = write(name+".pem", "CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(private)
	return authority, certificate, write(name+".key", "PRIVATE KEY", der, err)
}

// TraefikOverTLS returns the replacements that docs/traefik.md makes in traefik.yml.example, under "Over TLS".
func TraefikOverTLS(authority string) []string {
	return []string{
		"address: http://127.0.0.1:9090/authrequest?redirect=1",
		"address: https://127.0.0.1:9090/authrequest?redirect=1\n        tls: {ca: " + authority + "}",
		"- url: http://127.0.0.1:9090",
		"- url: https://127.0.0.1:9090\n        serversTransport: postern",
		"\n  services:",
		"\n  serversTransports:\n    postern:\n      rootCAs: [" + authority + "]\n\n  services:",
	}
}
