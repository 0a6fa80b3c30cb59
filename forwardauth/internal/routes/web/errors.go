package web

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// Problem is an error for a program (RFC 9457).
type Problem struct {
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
	// ID finds the log line.
	ID string `json:"id"`
}

// fail answers an error. What broke is logged, and never shown.
func (v *Visit) fail(err error, forPeople bool) {
	if forPeople {
		err = v.wayToMend(err)
	}
	if detour, is := errors.AsType[Detour](err); is {
		v.W.Header().Set("Location", string(detour))
		v.W.WriteHeader(http.StatusSeeOther)
		return
	}
	refused, id := v.Refuse(err)
	if forPeople {
		page.WriteError(v.W, v.router.env, v.Language(), refused.Status, refused.In(v.Language()), id)
		return
	}
	detail := refused.Message
	if v.ForScript {
		detail = refused.In(v.Language())
	}
	if refused.Status == http.StatusUnauthorized {
		v.W.Header().Set("WWW-Authenticate", `Bearer realm="postern"`)
	}
	v.Send(refused.Status, "application/problem+json", Problem{
		Type:   "about:blank",
		Title:  http.StatusText(refused.Status),
		Status: refused.Status,
		Detail: detail,
		ID:     id,
	})
}

// Refuse logs an error. It returns what may be told of it, and the id of the log line.
func (v *Visit) Refuse(err error) (refused *refusal.Refusal, id string) {
	refused = cmp.Or(refusal.As(err), &refusal.Refusal{Status: http.StatusServiceUnavailable, Message: page.Unavailable, Cause: err})
	return refused, v.report(refused)
}

// report logs a refusal by its route: a path or a query may hold a secret.
func (v *Visit) report(refused *refusal.Refusal) (id string) {
	if refused.RetryAfter > 0 {
		v.W.Header().Set("Retry-After", strconv.Itoa(int(refused.RetryAfter.Seconds())))
	}
	id = page.NewID()
	log := v.router.env.Log.Info
	message := "refused"
	if refused.Status >= http.StatusInternalServerError {
		log = v.router.env.Log.Error
		message = "failed"
	}
	log(message, zap.String("id", id), zap.String("route", v.Pattern), zap.Int("status", refused.Status),
		zap.String("client", clientaddr.Text(v.Address)), zap.String("reason", refused.Message), zap.Error(refused.Cause))
	return id
}

// BadBody explains a body that could not be read.
func BadBody(err error) error {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return refusal.New(http.StatusRequestEntityTooLarge, "The request's body is larger than %d bytes.", MaxBody)
	}
	return refusal.Invalid("The request cannot be read: %.200s.", strings.TrimPrefix(err.Error(), "json: "))
}
