package token

import (
	"bytes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"

	"golang.org/x/crypto/chacha20poly1305"
)

// ErrSealed means that a value was not sealed by this vault for this purpose.
var ErrSealed = errors.New("the value cannot be decrypted")

// Vault encrypts and authenticates values with keys derived from one secret. Every call names a purpose, and a value
// made for one purpose is not valid for any other.
type Vault struct {
	aead   cipher.AEAD
	macKey []byte
}

// NewVault derives its keys from secret.
func NewVault(secret string) (*Vault, error) {
	keys, err := hkdf.Key(sha256.New, []byte(secret), nil, "postern vault", 2*chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.NewX(keys[:chacha20poly1305.KeySize])
	if err != nil {
		return nil, err
	}
	return &Vault{aead: aead, macKey: keys[chacha20poly1305.KeySize:]}, nil
}

// Seal encrypts the JSON form of value into text that is safe in a URL or a cookie.
func (v *Vault) Seal(purpose string, value any) (string, error) {
	var plain bytes.Buffer
	encoder := json.NewEncoder(&plain)
	// With HTML escaping, each "&" of a URL would take six bytes of a cookie.
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return "", err
	}
	nonce := make([]byte, v.aead.NonceSize())
	_, _ = rand.Read(nonce) // documented never to fail
	return encoding.EncodeToString(v.aead.Seal(nonce, nonce, plain.Bytes(), []byte(purpose))), nil
}

// Open decrypts and decodes a value that [Vault.Seal] made for the same purpose.
func (v *Vault) Open(purpose, sealed string, into any) error {
	raw, err := encoding.DecodeString(sealed)
	if err != nil {
		return ErrSealed
	}
	size := v.aead.NonceSize()
	if len(raw) < size {
		return ErrSealed
	}
	plain, err := v.aead.Open(nil, raw[:size], raw[size:], []byte(purpose))
	if err != nil {
		return ErrSealed
	}
	return json.Unmarshal(plain, into)
}

// MAC returns a tag that only this vault can compute.
func (v *Vault) MAC(purpose, message string) string {
	mac := hmac.New(sha256.New, v.macKey)
	mac.Write([]byte(purpose + "\x00" + message))
	return encoding.EncodeToString(mac.Sum(nil))
}
