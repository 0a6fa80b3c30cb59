package password

import (
	"context"
	"crypto/sha256"
	"encoding/base32"
	"strings"
)

// ImportedPrefix marks a stored hash that another program made. Its Argon2id may
// look like ours, but was made without normalising.
const ImportedPrefix = "imported:"

// Import vets a hash from a file, and returns it as it is to be stored. An error
// is a sentence that does not repeat the hash, which may be a password.
func Import(hash string) (stored string, err error) {
	hash = withoutLabel(hash)
	if _, err := decode(hash); err != nil {
		return "", err
	}
	if isOurs(hash) {
		return hash, nil
	}
	return ImportedPrefix + hash, nil
}

// Export undoes [Import].
func Export(stored string) string { return strings.TrimPrefix(stored, ImportedPrefix) }

// IsImported reports whether a stored hash still waits for its owner's first login.
func IsImported(stored string) bool { return strings.HasPrefix(stored, ImportedPrefix) }

// isOurs knows a hash from an export by its salt, which is text.
func isOurs(hash string) bool {
	own, ok := parse(hash)
	return ok && len(own.salt) == saltLength && strings.Trim(string(own.salt), "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") == ""
}

// Adopt returns our hash of a password that [Check] has found to match an imported
// one. It holds the password to no rule, since it is not new.
//
// The salt follows from the owner's id and the old salt. So logins that run side by
// side arrive at one hash, and each can tell the other's work from a new password.
func Adopt(ctx context.Context, stored, password, owner string) (hash string, err error) {
	old, err := decode(Export(stored))
	if err != nil {
		return "", err
	}
	seed := sha256.Sum256(append([]byte(owner), old.Salt()...))
	return hashWith(ctx, password, base32.StdEncoding.EncodeToString(seed[:])[:saltLength])
}

// matchesImported vets the hash again, since it may have come with a backup. Several
// schemes take a password with a NUL in it for a shorter one.
func matchesImported(stored, password string) bool {
	hash, err := decode(Export(stored))
	return err == nil && password != "" && !strings.Contains(password, "\x00") && hash.Match(password)
}
