package web

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// Problem is the JSON body of an error response (RFC 9457).
type Problem struct {
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
	// ID identifies the matching log line.
	ID string `json:"id"`
}

// fail writes the response for an error, as an HTML page or as problem+json. The details of an internal error are
// logged and never shown.
func (v *Visit) fail(err error, asHTML bool) {
	if asHTML {
		err = v.redirectToLogin(err)
	}
	if redirect, ok := errors.AsType[Redirect](err); ok {
		v.W.Header().Set("Location", string(redirect))
		v.W.WriteHeader(http.StatusSeeOther)
		return
	}
	refused, id := v.Refuse(err)
	if asHTML {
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

// Refuse logs an error. It returns the refusal that may be shown to the client, and the ID of the log line.
func (v *Visit) Refuse(err error) (refused *refusal.Refusal, id string) {
	refused = refusal.As(err)
	if refused == nil {
		refused = &refusal.Refusal{Status: http.StatusServiceUnavailable, Message: page.Unavailable, Cause: err}
	}
	return refused, v.report(refused)
}

// report logs a refusal, sets Retry-After if it applies, and returns the ID of the log line. It logs the route's
// pattern, because the actual path or query may contain a secret.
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

// BadBody returns the refusal for a request body that could not be read.
func BadBody(err error) error {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return refusal.New(http.StatusRequestEntityTooLarge, "The request's body is larger than %d bytes.", MaxBody)
	}
	return refusal.Invalid("The request cannot be read: %.200s.", strings.TrimPrefix(err.Error(), "json: "))
}
