// Package token creates and verifies the credentials that Postern issues. A [Keyring] signs and verifies JWTs, whose
// claims types are declared here too. A [Vault] encrypts values and computes MACs. [Random] and [Hash] are for opaque
// secrets.
package token

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
)

// These prefixes let Postern and secret scanners recognise each type of opaque token.
const (
	PrefixAPI     = "pst_"
	PrefixRefresh = "psr_"
	PrefixService = "pss_"
	PrefixApp     = "psa_"
)

var encoding = base64.RawURLEncoding.Strict()

// Random returns 26 characters that hold 130 random bits.
func Random() string { return rand.Text() }

// Hash returns the value that the store keeps in place of a random secret. A fast hash is enough, because such a
// secret cannot be guessed.
func Hash(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return encoding.EncodeToString(sum[:])
}

// ShortHash returns the first 132 bits of [Hash], for places where space is tight.
func ShortHash(secret string) string { return Hash(secret)[:22] }

// Equal compares secrets in constant time.
func Equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }
