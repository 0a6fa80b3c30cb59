// Package token makes and checks what Postern hands out: signed JWTs
// ([Keyring]), sealed values and MACs ([Vault]), and random secrets.
package token

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
)

// Prefixes make Postern's opaque secrets recognisable, to it and to scanners.
const (
	PrefixAPI     = "pst_"
	PrefixRefresh = "psr_"
	PrefixService = "pss_"
	PrefixApp     = "psa_"
)

var encoding = base64.RawURLEncoding.Strict()

// Random returns 26 characters that hold 130 random bits.
func Random() string { return rand.Text() }

// Hash is what the store keeps in place of a random secret. Such a secret
// cannot be guessed, so the hash need not be slow.
func Hash(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return encoding.EncodeToString(sum[:])
}

// ShortHash is 132 bits of Hash, for where space counts.
func ShortHash(secret string) string { return Hash(secret)[:22] }

// Equal compares secrets in constant time.
func Equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }
