// Package password hashes and verifies passwords. [Hash] validates a new password and hashes it with Argon2id, and
// [Check] verifies one. Only a few hashes run at a time, so a burst of sign-ins uses bounded memory and leaves CPU for
// the requests to protected sites.
//
// Hashes from other programs can be stored with [Import]. [Check] verifies them until [Rehash] replaces them.
package password

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/trustelem/zxcvbn/frequency"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Limits on a password.
const (
	MinLength = 8    // characters
	MaxLength = 1024 // bytes
)

// These Argon2id parameters follow OWASP's recommendation. Each hash records its own, so they can be changed later.
const (
	memoryKiB  = 19 * 1024
	iterations = 2
	maxKiB     = 256 * 1024
	saltLength = 26 // letters of base32
	format     = "$argon2id$v=19$m=%d,t=%d,p=1$%s"
)

const (
	maxWaiting = 512
	maxWait    = 25 * time.Second
)

// The limits apply to the whole process, so the old and the new engine share them during a reload.
var (
	hashSlots = make(chan struct{}, min(max(runtime.GOMAXPROCS(0)/2, 1), 4))
	// lookupSlots admit the requests that are next in line to read their stored hash. There are enough of them that a hash
	// slot is never idle while the database is queried.
	lookupSlots = make(chan struct{}, 4*cap(hashSlots))
	waiting     atomic.Int32
	errBusy     = &refusal.Refusal{
		Status:     http.StatusServiceUnavailable,
		Message:    "Too many people are signing in at once. Try again in a moment.",
		RetryAfter: 5 * time.Second,
	}
)

// runQueued runs prepare in a lookup slot and then hash in a hash slot. It returns errBusy if too many requests are
// waiting or the wait is too long.
func runQueued(ctx context.Context, prepare func() error, hash func()) error {
	defer waiting.Add(-1)
	if waiting.Add(1) > maxWaiting {
		return errBusy
	}
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	return withSlot(ctx, lookupSlots, func() error {
		if err := prepare(); err != nil {
			return err
		}
		return withSlot(ctx, hashSlots, func() error {
			hash()
			return nil
		})
	})
}

func withSlot(ctx context.Context, slots chan struct{}, work func() error) error {
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
		return work()
	case <-ctx.Done():
		return errBusy
	}
}

// Hash validates a new password and returns its hash in PHC string format.
func Hash(ctx context.Context, password string) (hash string, err error) {
	if utf8.RuneCountInString(password) < MinLength || len(password) > MaxLength {
		return "", refusal.Invalid("A password needs at least %d characters, and at most %d bytes.", MinLength, MaxLength)
	}
	if isCommon(password) {
		return "", refusal.Invalid(
			"That password is among the most common, so it would be guessed. Choose another: a few unrelated words do well.",
		)
	}
	return hashWith(ctx, password, rand.Text()[:saltLength])
}

func hashWith(ctx context.Context, password, saltText string) (hash string, err error) {
	err = runQueued(ctx, func() error { return nil }, func() {
		salt := []byte(saltText)
		encode := base64.RawStdEncoding.EncodeToString
		sum := derive(password, salt, memoryKiB, iterations)
		hash = fmt.Sprintf(format, memoryKiB, iterations, encode(salt)+"$"+encode(sum))
	})
	return hash, err
}

// Check compares a password with the hash that lookup returns. It calls lookup shortly before hashing, so the hash is
// current even after a long wait. Other passwords are hashed while lookup runs.
func Check(ctx context.Context, guess string, lookup func() (hash string, err error)) (bool, error) {
	var hash string
	var correct bool
	prepare := func() error {
		var err error
		hash, err = lookup()
		return err
	}
	err := runQueued(ctx, prepare, func() { correct = matches(hash, guess) })
	return correct, err
}

// matches compares a password with a hash. Without a valid hash it still computes one and returns false, so that
// timing does not reveal whether a user exists. It does the same after a mismatch with an imported hash, which may be
// very cheap to check.
func matches(hash, password string) bool {
	if IsImported(hash) && matchesImported(hash, password) {
		return true
	}
	own, ok := parse(hash)
	if !ok {
		own = nativeHash{memory: memoryKiB, passes: iterations}
	}
	sum := derive(password, own.salt, own.memory, own.passes)
	return token.Equal(base64.RawStdEncoding.EncodeToString(sum), own.sum)
}

type nativeHash struct {
	memory uint32
	passes uint32
	salt   []byte
	sum    string
}

func parse(hash string) (own nativeHash, ok bool) {
	var rest string
	_, err := fmt.Sscanf(hash, format, &own.memory, &own.passes, &rest)
	salt, sum, _ := strings.Cut(rest, "$")
	own.salt, _ = base64.RawStdEncoding.DecodeString(salt)
	own.sum = sum
	return own, err == nil && own.memory <= maxKiB && own.passes > 0 && own.passes <= 16
}

// derive computes the Argon2id key. It normalises the password first, because keyboards encode characters such as "é"
// in different ways.
func derive(password string, salt []byte, memory, passes uint32) []byte {
	return argon2.IDKey([]byte(norm.NFKC.String(password)), salt, passes, memory, 1, 32)
}

// isCommon reports whether a password is one of zxcvbn's 30,000 most common, ignoring case. It also catches one that
// is repeated or has up to three digits or symbols appended, and any repetition of up to four bytes. It searches the
// list directly, because zxcvbn's own scoring would keep megabytes of tables in memory.
func isCommon(password string) bool {
	password = strings.ToLower(password)
	unit := repeatedUnit(password)
	if len(unit) < len(password) && len(unit) <= 4 {
		return true
	}
	candidates := []string{password, unit}
	for suffixLength := 1; suffixLength <= 3; suffixLength++ {
		cut := len(password) - suffixLength
		if !strings.ContainsRune("0123456789!.?*@#$", rune(password[cut])) {
			break
		}
		candidates = append(candidates, password[:cut])
	}
	for _, common := range frequency.FrequencyLists["passwords"] {
		if slices.Contains(candidates, common) {
			return true
		}
	}
	return false
}

// repeatedUnit returns the shortest string of which text is a repetition: "abc" for "abcabc", and otherwise text
// itself.
func repeatedUnit(text string) string {
	// The period of a text is the first position after 0 at which it occurs in two copies of itself.
	period := strings.Index(text[1:]+text, text) + 1
	return text[:period]
}
