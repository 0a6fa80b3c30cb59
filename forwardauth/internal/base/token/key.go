package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"time"
)

// The signing algorithms. Postern's own tokens use ES256.
const (
	ES256 = "ES256"
	RS256 = "RS256"
)

// Key is one signing key, or its public half.
type Key struct {
	ID      string
	Alg     string
	Public  crypto.PublicKey
	Private crypto.Signer // nil in a verifier
	Signs   bool          // new tokens get this key
	Until   time.Time     // when the key expires; zero until it is retired
}

func (k *Key) verifies(now time.Time) bool {
	return k.Until.IsZero() || now.Before(k.Until)
}

// GenerateKey returns a new private key in PKCS #8 form.
func GenerateKey(alg string) ([]byte, error) {
	var private any
	var err error
	if alg == RS256 {
		private, err = rsa.GenerateKey(rand.Reader, 2048)
	} else {
		private, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	}
	if err != nil {
		return nil, err
	}
	return x509.MarshalPKCS8PrivateKey(private)
}

// ParsePrivateKey reads what GenerateKey returned.
func ParsePrivateKey(der []byte) (Key, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return Key{}, fmt.Errorf("not a signing key: %w", err)
	}
	signer, ok := parsed.(crypto.Signer)
	if !ok {
		return Key{}, errors.New("not a signing key")
	}
	key, err := publicKey(signer.Public())
	if err != nil {
		return Key{}, err
	}
	key.Private = signer
	return key, nil
}

// publicKey wraps a public key. The key ID is a hash of the key, so a PEM file does not need to carry one.
func publicKey(public crypto.PublicKey) (Key, error) {
	der, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return Key{}, err
	}
	key := Key{ID: Hash(string(der))[:12], Alg: RS256, Public: public}
	if point, ok := public.(*ecdsa.PublicKey); ok && point.Curve == elliptic.P256() {
		key.Alg = ES256
	}
	return key, nil
}

// PEM returns the public key in PEM form.
func (k *Key) PEM() (string, error) {
	der, err := x509.MarshalPKIXPublicKey(k.Public)
	if err != nil {
		return "", err
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})), nil
}

// ParsePublicKeys reads one or more P-256 keys in PEM form, and nothing else.
func ParsePublicKeys(text []byte) ([]Key, error) {
	unusable := errors.New(`it must hold P-256 public keys and nothing else; make it with "postern key export"`)
	var keys []Key
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		public, err := x509.ParsePKIXPublicKey(block.Bytes)
		if err != nil {
			return nil, unusable
		}
		key, err := publicKey(public)
		if err != nil {
			return nil, unusable
		}
		if key.Alg != ES256 {
			return nil, unusable
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, unusable
	}
	return keys, nil
}
