package password

import (
	"fmt"
	"strconv"
	"strings"

	httpauth "github.com/abbot/go-http-auth"
	"github.com/go-crypt/crypt/algorithm/argon2"
	"github.com/go-crypt/crypt/algorithm/bcrypt"
	"github.com/go-crypt/crypt/algorithm/pbkdf2"
	"github.com/go-crypt/crypt/algorithm/scrypt"
	"github.com/go-crypt/crypt/algorithm/shacrypt"
	"github.com/go-crypt/x/yescrypt"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Anyone can make Postern compute an imported hash by trying to sign in. These limits keep each to a few seconds and
// to at most maxKiB of memory.
const (
	maxBcryptCost     = 14
	maxArgon2WorkKiB  = 1024 * 1024 // memory times passes
	maxArgon2Passes   = 64
	maxScryptWorkKiB  = 512 * 1024 // memory times parallelism
	maxScryptBlock    = 32
	maxLanes          = 16
	maxPBKDF2Rounds   = 2_000_000 // over all blocks of the key
	maxSHACryptRounds = 1_000_000
	maxSHACryptGuess  = 256 // bytes; each round hashes it again
)

const (
	maxHashLength = 512
	// minKeyLength is in bytes. A wrong password could match a shorter key by chance.
	minKeyLength = 16
)

// digest is a parsed hash. The decoders read its cost from the library's re-encoding rather than from the input, so
// that the cost they check is the cost that the library will use.
type digest interface {
	Match(password string) bool
	Salt() []byte
}

// decode parses a hash of any supported scheme and checks its cost against the limits.
func decode(hash string) (digest, error) {
	id, _, _ := strings.Cut(strings.TrimPrefix(hash, "$"), "$")
	switch {
	case strings.HasPrefix(hash, "{SHA}"), strings.HasPrefix(hash, "{SSHA}"):
		return nil, refusal.Invalid(
			"The password hash is a single round of SHA-1, which is too weak to keep. Leave it out, and have its owner set a password.",
		)
	case !strings.HasPrefix(hash, "$") || len(hash) > maxHashLength:
		return nil, unknownScheme()
	case strings.ContainsFunc(hash, func(r rune) bool { return r <= ' ' || r > '~' }):
		return nil, unknownScheme()
	}
	switch id {
	case "2a", "2b", "2y", "bcrypt-sha256":
		return decodeBcrypt(hash)
	case "argon2id", "argon2i", "argon2d":
		return decodeArgon2(hash)
	case "scrypt", "y":
		return decodeScrypt(hash)
	case "pbkdf2", "pbkdf2-sha1", "pbkdf2-sha224", "pbkdf2-sha256", "pbkdf2-sha384", "pbkdf2-sha512":
		return decodePBKDF2(hash, id)
	case "5", "6":
		return decodeSHACrypt(hash, id)
	case "apr1", "1":
		return decodeMD5Crypt(hash)
	}
	return nil, unknownScheme()
}

// withoutLabel removes a prefix such as {CRYPT}, which LDAP directories and Authelia put before a hash.
func withoutLabel(hash string) string {
	label, rest, found := strings.Cut(hash, "}")
	switch {
	case found && (label == "{CRYPT" || label == "{ARGON2"):
		return rest
	case found && strings.HasPrefix(label, "{PBKDF2"):
		return "$" + strings.ToLower(label[1:]) + "$" + rest
	}
	return hash
}

func unknownScheme() error {
	return refusal.Invalid(
		"The password is not a hash of bcrypt, Argon2, scrypt, PBKDF2, SHA-crypt or apr1. Plain text and DES crypt are not taken.",
	)
}

func damaged(scheme string) error {
	return refusal.Invalid("The %s hash is cut short or damaged.", scheme)
}

func tooCostly(scheme, bound string, args ...any) error {
	return refusal.Invalid(
		"The %s hash costs too much to check: the most is %s. Leave it out, and have its owner set a password.",
		scheme,
		fmt.Sprintf(bound, args...),
	)
}

// field returns the nth "$"-separated field of a hash. Field 1 is the scheme.
func field(hash string, n int) string { return strings.Split(hash, "$")[n] }

// isCryptText reports whether a key is of the given length, in the alphabet of crypt(3).
func isCryptText(key []byte, length int) bool {
	return len(key) == length && strings.Trim(string(key), "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz") == ""
}

func decodeBcrypt(hash string) (digest, error) {
	decoded, err := bcrypt.Decode(hash)
	if err != nil {
		return nil, damaged("bcrypt")
	}
	cost, err := strconv.Atoi(strings.TrimPrefix(field(decoded.Encode(), 2), "v=2,t=2b,r="))
	switch {
	case err != nil:
		return nil, damaged("bcrypt")
	case cost < 4 || !isCryptText(decoded.Key(), 31):
		return nil, damaged("bcrypt")
	case cost > maxBcryptCost:
		return nil, tooCostly("bcrypt", "a cost of %d", maxBcryptCost)
	}
	return decoded, nil
}

func decodeArgon2(hash string) (digest, error) {
	decoded, err := argon2.Decode(hash)
	if err != nil {
		return nil, damaged("Argon2")
	}
	var memory, passes, lanes uint64
	_, err = fmt.Sscanf(field(decoded.Encode(), 3), "m=%d,t=%d,p=%d", &memory, &passes, &lanes)
	switch {
	case err != nil:
		return nil, damaged("Argon2")
	case memory < 8*lanes || len(decoded.Key()) < minKeyLength:
		return nil, damaged("Argon2")
	case memory > maxKiB || memory*passes > maxArgon2WorkKiB || passes > maxArgon2Passes || lanes > maxLanes:
		return nil, tooCostly("Argon2", "m=%d, t=%d and p=%d, and %d for m times t", maxKiB, maxArgon2Passes, maxLanes, maxArgon2WorkKiB)
	}
	return decoded, nil
}

func decodeScrypt(hash string) (digest, error) {
	decoded, err := scrypt.Decode(hash)
	if err != nil {
		return nil, damaged("scrypt")
	}
	logN := 0
	block := 0
	lanes := 1
	if field(hash, 1) == "y" {
		_, logN, block, err = yescrypt.DecodeSetting([]byte(field(hash, 2)))
	} else {
		_, err = fmt.Sscanf(field(decoded.Encode(), 2), "ln=%d,r=%d,p=%d", &logN, &block, &lanes)
	}
	if err != nil {
		return nil, damaged("scrypt")
	}
	if min(logN, block, lanes) < 1 || len(decoded.Key()) < minKeyLength {
		return nil, damaged("scrypt")
	}
	// A block is an eighth of a KiB. The first three tests keep the product from overflowing.
	if logN > 24 || block > maxScryptBlock || lanes > maxLanes || block<<logN/8 > min(maxKiB, maxScryptWorkKiB/lanes) {
		return nil, tooCostly(
			"scrypt",
			"%d MiB, r=%d and p=%d, and %d MiB for memory times p",
			maxKiB/1024,
			maxScryptBlock,
			maxLanes,
			maxScryptWorkKiB/1024,
		)
	}
	return decoded, nil
}

func decodePBKDF2(hash, id string) (digest, error) {
	decoded, err := pbkdf2.Decode(hash)
	if err != nil {
		return nil, damaged("PBKDF2")
	}
	rounds, err := strconv.Atoi(field(decoded.Encode(), 2))
	if err != nil {
		return nil, damaged("PBKDF2")
	}
	if rounds < 1 || len(decoded.Key()) < minKeyLength {
		return nil, damaged("PBKDF2")
	}
	size := pbkdf2.NewVariant(id).HashFunc()().Size()
	blocks := (len(decoded.Key()) + size - 1) / size
	maxRounds := maxPBKDF2Rounds / blocks
	if rounds > maxRounds {
		return nil, tooCostly("PBKDF2", "%d iterations", maxRounds)
	}
	return decoded, nil
}

func decodeSHACrypt(hash, id string) (digest, error) {
	decoded, err := shacrypt.Decode(hash)
	if err != nil {
		return nil, damaged("SHA-crypt")
	}
	rounds := shacrypt.IterationsDefaultOmitted
	keyLength := 43
	if id == "6" {
		keyLength = 86
	}
	if encoded := decoded.Encode(); strings.Count(encoded, "$") == 4 {
		_, err = fmt.Sscanf(field(encoded, 2), "rounds=%d", &rounds)
	}
	switch {
	case err != nil:
		return nil, damaged("SHA-crypt")
	case rounds < shacrypt.IterationsMin || len(decoded.Salt()) > shacrypt.SaltLengthMax || !isCryptText(decoded.Key(), keyLength):
		return nil, damaged("SHA-crypt")
	case rounds > maxSHACryptRounds:
		return nil, tooCostly("SHA-crypt", "%d rounds", maxSHACryptRounds)
	}
	return shaCrypt{digest: decoded}, nil
}

type shaCrypt struct{ digest }

func (s shaCrypt) Match(password string) bool {
	return len(password) <= maxSHACryptGuess && s.digest.Match(password)
}

// md5Crypt is an MD5-crypt hash, whose cost is fixed. It uses go-http-auth because go-crypt lacks the apr1 variant,
// which is htpasswd's default.
type md5Crypt struct{ entry *httpauth.MD5Entry }

func decodeMD5Crypt(hash string) (digest, error) {
	entry := httpauth.NewMD5Entry(hash)
	if entry == nil || len(entry.Salt) > 8 || !isCryptText(entry.Hash, 22) {
		return nil, damaged("MD5-crypt (apr1)")
	}
	return md5Crypt{entry: entry}, nil
}

func (m md5Crypt) Salt() []byte { return m.entry.Salt }

func (m md5Crypt) Match(password string) bool {
	hash := httpauth.MD5Crypt([]byte(password), m.entry.Salt, m.entry.Magic)
	return token.Equal(field(string(hash), 3), string(m.entry.Hash))
}
