// Package password hashes passwords with Argon2id, a few at a time, so that a
// rush of logins takes bounded memory and leaves the guarded sites their cores.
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
	format     = "$argon2id$v=19$m=%d,t=%d,p=1$%s"
)

const (
	maxWaiting = 512
	maxWait    = 25 * time.Second
)

// The bounds are the process's, so engines that overlap in a reload share them.
var (
	turns   = make(chan struct{}, min(max(runtime.GOMAXPROCS(0)/2, 1), 4))
	waiting atomic.Int32
	errBusy = &refusal.Refusal{
		Status: http.StatusServiceUnavailable, Message: "Too many people are signing in at once. Try again in a moment.", RetryAfter: 5 * time.Second,
	}
)

// Turn is the right to compute one hash.
type Turn struct{}

// WithTurn waits for a turn, or refuses if the queue is too long.
func WithTurn(ctx context.Context, work func(Turn) error) error {
	defer waiting.Add(-1)
	if waiting.Add(1) > maxWaiting {
		return errBusy
	}
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
		return work(Turn{})
	case <-ctx.Done():
	case <-time.After(maxWait):
	}
	return errBusy
}

// Hash vets a new password and returns its hash in PHC form.
func Hash(ctx context.Context, password string) (hash string, err error) {
	if utf8.RuneCountInString(password) < MinLength || len(password) > MaxLength {
		return "", refusal.Invalid("A password needs at least %d characters, and at most %d bytes.", MinLength, MaxLength)
	}
	err = WithTurn(ctx, func(Turn) error {
		salt, encode := []byte(rand.Text()), base64.RawStdEncoding.EncodeToString
		hash = fmt.Sprintf(format, memoryKiB, iterations, encode(salt)+"$"+encode(derive(password, salt, memoryKiB, iterations)))
		return nil
	})
	return hash, err
}

// Matches compares a password with a hash. With no hash it does the same work
// and says no, so that an unknown user cannot be told by the time taken.
func (Turn) Matches(hash, password string) bool {
	var memory, passes uint32
	var rest string
	if _, err := fmt.Sscanf(hash, format, &memory, &passes, &rest); err != nil || memory > maxKiB || passes == 0 || passes > 16 {
		memory, passes, rest = memoryKiB, iterations, ""
	}
	saltText, sum, _ := strings.Cut(rest, "$")
	salt, _ := base64.RawStdEncoding.DecodeString(saltText)
	return token.Equal(base64.RawStdEncoding.EncodeToString(derive(password, salt, memory, passes)), sum)
}

// derive normalises first: keyboards differ in how they spell "é".
func derive(password string, salt []byte, memory, passes uint32) []byte {
	return argon2.IDKey([]byte(norm.NFKC.String(password)), salt, passes, memory, 1, 32)
}
