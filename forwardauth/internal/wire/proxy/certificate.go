package proxy

import (
	"encoding/base64"
	"net/url"
	"strings"
)

// decodeCertificate reads the first certificate in a header: escaped PEM from
// nginx, or base64 DER from Caddy and Traefik. Anything else is nil.
func decodeCertificate(value string) []byte {
	text, err := url.PathUnescape(value)
	if err != nil || text == "" {
		return nil
	}
	text = strings.TrimPrefix(text, "-----BEGIN CERTIFICATE-----")
	if end := strings.IndexAny(text, "-,"); end >= 0 {
		text = text[:end]
	}
	der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		return nil
	}
	return der
}
