// Package refusal separates requests that are refused from requests that fail. The message of a [Refusal] is shown to
// the client. Any other error is logged, and the client learns only that something failed.
//
// Create a refusal with [Invalid], [Forbidden], [NotFound], [Conflict] or [New], and find one in an error with [As].
package refusal

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/language"
)

// Refusal is an error with an HTTP status and a message that is safe to show.
type Refusal struct {
	Status     int
	Message    string
	Cause      error // for the log only
	RetryAfter time.Duration

	format string
	args   []any
}

// In returns the message in a visitor's language.
func (r *Refusal) In(l language.Language) string {
	if len(r.args) == 0 {
		return l.Text(r.Message)
	}
	return l.Say(r.format, r.args...)
}

func (r *Refusal) Error() string {
	if r.Cause == nil {
		return r.Message
	}
	return r.Message + " (" + r.Cause.Error() + ")"
}

func (r *Refusal) Unwrap() error { return r.Cause }

// New returns a refusal whose message is a whole sentence.
func New(status int, format string, args ...any) *Refusal {
	return &Refusal{Status: status, Message: fmt.Sprintf(format, args...), format: format, args: args}
}

// Because returns a copy that carries a cause for the log.
func (r *Refusal) Because(cause error) *Refusal {
	copied := *r
	copied.Cause = cause
	return &copied
}

// Invalid returns a 400 refusal, for bad input.
func Invalid(format string, args ...any) error { return New(http.StatusBadRequest, format, args...) }

// Forbidden returns a 403 refusal, for a caller who lacks permission.
func Forbidden(format string, args ...any) error { return New(http.StatusForbidden, format, args...) }

// NotFound returns a 404 refusal.
func NotFound(format string, args ...any) error { return New(http.StatusNotFound, format, args...) }

// Conflict returns a 409 refusal, for a request that the current state does not allow.
func Conflict(format string, args ...any) error { return New(http.StatusConflict, format, args...) }

// Throttled returns a 429 refusal. The wait is rounded up to the next second.
func Throttled(wait time.Duration) error {
	wait = wait.Truncate(time.Second) + time.Second
	refused := New(http.StatusTooManyRequests, "Too many attempts. Try again in %s.", wait)
	refused.RetryAfter = wait
	return refused
}

// As returns the refusal in err, or nil.
func As(err error) *Refusal {
	refusal, _ := errors.AsType[*Refusal](err)
	return refusal
}
