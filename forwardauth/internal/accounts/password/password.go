// Package password hashes passwords with Argon2id, a few at a time, so that a
// rush of logins takes bounded memory and leaves the guarded sites their cores.
// It also checks the hashes of other programs, until [Adopt] has replaced them.
package password

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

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

// The cost is OWASP's recommendation. A hash records its own, so it can change.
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

// The bounds are the process's, so engines that overlap in a reload share them.
var (
	turns = make(chan struct{}, min(max(runtime.GOMAXPROCS(0)/2, 1), 4))
	// places are for those next in line: enough that a turn never waits for the database.
	places  = make(chan struct{}, 4*cap(turns))
	waiting atomic.Int32
	errBusy = &refusal.Refusal{
		Status:     http.StatusServiceUnavailable,
		Message:    "Too many people are signing in at once. Try again in a moment.",
		RetryAfter: 5 * time.Second,
	}
)

// inTurn waits for a place, runs prepare, and then runs hash in a turn. It
// refuses if the queue is too long.
func inTurn(ctx context.Context, prepare func() error, hash func()) error {
	defer waiting.Add(-1)
	if waiting.Add(1) > maxWaiting {
		return errBusy
	}
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	return holding(ctx, places, func() error {
		if err := prepare(); err != nil {
			return err
		}
		return holding(ctx, turns, func() error { hash(); return nil })
	})
}

func holding(ctx context.Context, slots chan struct{}, work func() error) error {
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
		return work()
	case <-ctx.Done():
		return errBusy
	}
}

// Hash vets a new password and returns its hash in PHC form.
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
	err = inTurn(ctx, func() error { return nil }, func() {
		salt := []byte(saltText)
		encode := base64.RawStdEncoding.EncodeToString
		hash = fmt.Sprintf(format, memoryKiB, iterations, encode(salt)+"$"+encode(derive(password, salt, memoryKiB, iterations)))
	})
	return hash, err
}

// Check compares a guess with the hash that look returns. It calls look once the
// guess is nearly next, and holds up no other hash meanwhile.
func Check(ctx context.Context, guess string, look func() (hash string, err error)) (right bool, err error) {
	var hash string
	err = inTurn(ctx, func() (err error) { hash, err = look(); return err }, func() { right = matches(hash, guess) })
	return right, err
}

// matches compares a password with a hash. With no hash it does the same work
// and says no, so that an unknown user cannot be told by the time taken. So it does
// after a wrong guess at an imported hash, which may have cost next to nothing.
func matches(hash, password string) bool {
	if IsImported(hash) && matchesImported(hash, password) {
		return true
	}
	own, ok := parse(hash)
	if !ok {
		own = ownHash{memory: memoryKiB, passes: iterations}
	}
	return token.Equal(base64.RawStdEncoding.EncodeToString(derive(password, own.salt, own.memory, own.passes)), own.sum)
}

type ownHash struct {
	memory, passes uint32
	salt           []byte
	sum            string
}

func parse(hash string) (own ownHash, ok bool) {
	var rest string
	_, err := fmt.Sscanf(hash, format, &own.memory, &own.passes, &rest)
	salt, sum, _ := strings.Cut(rest, "$")
	own.salt, _ = base64.RawStdEncoding.DecodeString(salt)
	own.sum = sum
	return own, err == nil && own.memory <= maxKiB && own.passes > 0 && own.passes <= 16
}

// derive normalises first: keyboards differ in how they spell "é".
func derive(password string, salt []byte, memory, passes uint32) []byte {
	return argon2.IDKey([]byte(norm.NFKC.String(password)), salt, passes, memory, 1, 32)
}
