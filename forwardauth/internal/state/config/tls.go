package config

import "strings"

// TLS has the standalone server speak TLS and HTTP/2 at Listen.
type TLS struct {
	// Cert is a PEM file: the server's certificate, then any intermediates.
	Cert string `json:"cert,omitempty" config:"path"`
	// Key is a PEM file of its private key.
	Key string `json:"key,omitempty" config:"path"`
}

// vetTLS leaves the files to the standalone server, which alone uses them.
func (s *Settings) vetTLS(a at) {
	if s.TLS == nil {
		return
	}
	vet := func(a at, path, what string) {
		a.require(path, "name the PEM file of the "+what)
		// An error about such a "file" would print the key.
		if strings.Contains(path, "-----BEGIN") {
			a.fail("holds the %s itself: name its file", what)
		}
	}
	vet(a.key("cert"), s.TLS.Cert, "certificate")
	vet(a.key("key"), s.TLS.Key, "private key")
}
