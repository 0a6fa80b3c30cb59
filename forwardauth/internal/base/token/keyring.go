package token

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// MaxJWT is the size in bytes of the largest JWT that is read as a credential.
const MaxJWT = 8 << 10

// Kind is a token's "typ" header. A token of one kind is never accepted as another.
type Kind string

// The kinds of signed token.
const (
	Site        Kind = "site+jwt"
	XToken      Kind = "x-token+jwt"
	Access      Kind = "at+jwt"
	ID          Kind = "JWT"
	Logout      Kind = "logout+jwt"
	Assertion   Kind = "assertion+jwt"
	Revocations Kind = "revocations+jwt"
	Doctor      Kind = "doctor+jwt"
	// MCP is an MCP client's access token, which only the gate of its own site accepts.
	MCP Kind = "mcp+jwt"
)

// The errors of [Keyring.Verify].
var (
	ErrInvalid    = errors.New("the token is not one that this server issued for this use")
	ErrExpired    = errors.New("the token has expired")
	ErrUnknownKey = errors.New("the token is signed with an unknown or retired key")
)

// Keyring signs and verifies the tokens of one issuer. It is immutable.
type Keyring struct {
	Issuer string
	Keys   []Key
}

// ValidKeys returns the keys that have not expired.
func (r *Keyring) ValidKeys(now time.Time) []Key {
	var valid []Key
	for _, key := range r.Keys {
		if key.verifies(now) {
			valid = append(valid, key)
		}
	}
	return valid
}

// Find returns the key with an id, retired or not, or nil.
func (r *Keyring) Find(id string) *Key {
	for i := range r.Keys {
		if r.Keys[i].ID == id {
			return &r.Keys[i]
		}
	}
	return nil
}

// Sign signs with the current key for alg.
func (r *Keyring) Sign(kind Kind, alg string, claims Payload) (string, error) {
	for i := range r.Keys {
		if key := &r.Keys[i]; key.Signs && key.Alg == alg {
			return r.SignWith(key, kind, claims)
		}
	}
	return "", fmt.Errorf("there is no %s signing key", alg)
}

// SignWith signs with the given key.
func (r *Keyring) SignWith(key *Key, kind Kind, claims Payload) (string, error) {
	claims.standard().Issuer = r.Issuer
	unsigned := jwt.NewWithClaims(jwt.GetSigningMethod(key.Alg), claims)
	unsigned.Header["typ"] = string(kind)
	unsigned.Header["kid"] = key.ID
	return unsigned.SignedString(key.Private)
}

var parser = jwt.NewParser(jwt.WithValidMethods([]string{ES256, RS256}), jwt.WithStrictDecoding(), jwt.WithoutClaimsValidation())

// Verify checks the kind, signature, issuer and expiry of a token. The caller must check the audience. When it returns
// [ErrExpired], the claims are authentic and may be read.
func (r *Keyring) Verify(kind Kind, raw string, now time.Time, into Payload) error {
	_, err := parser.ParseWithClaims(raw, into, func(t *jwt.Token) (any, error) {
		if t.Header["typ"] != string(kind) || into.standard().Issuer != r.Issuer {
			return nil, ErrInvalid
		}
		id, _ := t.Header["kid"].(string)
		key := r.Find(id)
		if key == nil || !key.verifies(now) || key.Alg != t.Method.Alg() {
			return nil, ErrUnknownKey
		}
		return key.Public, nil
	})
	switch {
	case errors.Is(err, ErrUnknownKey):
		return ErrUnknownKey
	case err != nil:
		return ErrInvalid
	case strings.ContainsAny(raw, "\r\n"):
		// Base64 decoders skip line breaks, which would give one token several valid encodings.
		return ErrInvalid
	case now.Unix() >= into.standard().Expires:
		return ErrExpired
	}
	return nil
}

// KindOf returns the kind that a token claims to be, without verifying the token.
func KindOf(raw string) Kind {
	if len(raw) > MaxJWT || !strings.HasPrefix(raw, "eyJ") {
		return ""
	}
	parsed, _, err := parser.ParseUnverified(raw, &jwt.RegisteredClaims{})
	if err != nil {
		return ""
	}
	kind, _ := parsed.Header["typ"].(string)
	return Kind(kind)
}
