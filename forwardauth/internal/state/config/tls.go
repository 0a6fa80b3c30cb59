package config

import "strings"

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
