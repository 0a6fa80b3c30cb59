package password

import (
	"context"
	"crypto/sha256"
	"encoding/base32"
	"strings"
)

// ImportedPrefix marks a stored hash that another program made. The mark is needed because another program's Argon2id
// hash can look like Postern's, but was made without Unicode normalisation.
const ImportedPrefix = "imported:"

// Import validates a hash from a file and returns the form to store. An error never quotes the hash, because the value
// may really be a plain password.
func Import(hash string) (stored string, err error) {
	hash = withoutLabel(hash)
	if _, err := decode(hash); err != nil {
		return "", err
	}
	if isNativeHash(hash) {
		return hash, nil
	}
	return ImportedPrefix + hash, nil
}

// Export returns a stored hash without [ImportedPrefix].
func Export(stored string) string { return strings.TrimPrefix(stored, ImportedPrefix) }

// IsImported reports whether a stored hash is an imported one, which is replaced when its user first signs in.
func IsImported(stored string) bool { return strings.HasPrefix(stored, ImportedPrefix) }

// isNativeHash recognises a hash that Postern itself exported by its salt, which is base32 text.
func isNativeHash(hash string) bool {
	own, ok := parse(hash)
	return ok && len(own.salt) == saltLength && strings.Trim(string(own.salt), "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") == ""
}

// Rehash returns Postern's own hash of a password that [Check] has matched against an imported hash. The password is
// not new, so the rules for new passwords do not apply.
//
// The salt is derived from the owner's ID and the old salt. Concurrent sign-ins therefore compute the same hash, and
// neither mistakes the other's update for a password change.
func Rehash(ctx context.Context, stored, password, owner string) (hash string, err error) {
	old, err := decode(Export(stored))
	if err != nil {
		return "", err
	}
	seed := sha256.Sum256(append([]byte(owner), old.Salt()...))
	return hashWith(ctx, password, base32.StdEncoding.EncodeToString(seed[:])[:saltLength])
}

// matchesImported compares a password with an imported hash. It validates the hash again, because it may have come
// from a backup. It refuses a password that contains NUL, because several schemes ignore everything after one.
func matchesImported(stored, password string) bool {
	hash, err := decode(Export(stored))
	if err != nil {
		return false
	}
	if password == "" || strings.Contains(password, "\x00") {
		return false
	}
	return hash.Match(password)
}
