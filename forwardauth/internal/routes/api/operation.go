package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

// This file connects endpoints to the operations of package directory: dry runs, warnings and If-Match.

const (
	dryRunParameter = "dry_run"

	// warningHeader repeats each warning, because some responses have no body.
	warningHeader = "Postern-Warning"
	// maxWarningBytes keeps a response's headers within nginx's default limit of 4 KB.
	maxWarningBytes = 2500
)

// operationResult is a directory.Result, or a result that embeds one.
type operationResult interface {
	Base() directory.Result
}

// change returns the handler of an operation that takes the request's body. After a real change, respond
// builds the response. After a dry run it is not called, so it cannot reveal a secret or read a record that was never saved.
func change[In any, R operationResult, Out any](
	operate func(*call, directory.Request, In) (R, error),
	respond func(*call, R) (Out, error),
) handler {
	return handler{in: reflect.TypeFor[In](), out: reflect.TypeFor[Out](), canDryRun: true, serve: func(c *call) (any, error) {
		in, err := readBody[In](c)
		if err != nil {
			return nil, err
		}
		request := directory.Request{Actor: c.Actor(), DryRun: c.dryRun}
		result, err := operate(c, request, in)
		if err != nil {
			return nil, err
		}
		c.setWarningHeaders(result.Base().Warnings)
		if request.DryRun {
			return directory.ViewResult(request, result.Base()), nil
		}
		return respond(c, result)
	}}
}

// action is [change] for an operation that takes no body.
func action[R operationResult, Out any](operate func(*call, directory.Request) (R, error), respond func(*call, R) (Out, error)) handler {
	return change(func(c *call, request directory.Request, _ none) (R, error) { return operate(c, request) }, respond)
}

// onNamed adapts an operation on the record that the path names.
func onNamed[R any](operate func(context.Context, directory.Request, directory.Ref) (R, error)) func(*call, directory.Request) (R, error) {
	return func(c *call, request directory.Request) (R, error) {
		return operate(c.Context(), request, c.ref("name"))
	}
}

// noContent is the response of an operation that has nothing to return.
func noContent(*call, directory.Result) (none, error) {
	return none{}, nil
}

// readDryRun reports whether a request asks for a dry run. It refuses whatever is unclear,
// because a caller who meant a dry run must never get the real change.
func (c *call) readDryRun(e endpoint) (bool, error) {
	// ParseQuery drops a malformed parameter, which may be this one.
	query, err := url.ParseQuery(c.URL.RawQuery)
	if err != nil && e.canDryRun {
		return false, refusal.Invalid("The query is malformed: %v.", err)
	}
	for name := range query {
		if name != dryRunParameter && resemblesDryRun(name) {
			return false, refusal.Invalid(`Write the parameter %.20q as "dry_run".`, name)
		}
	}
	values, given := query[dryRunParameter]
	if !given {
		return false, nil
	}
	if !e.canDryRun {
		return false, refusal.Invalid(`This endpoint has no dry run, so it takes no "dry_run". Nothing was done.`)
	}
	if len(values) > 1 {
		return false, refusal.Invalid(`"dry_run" must be given only once.`)
	}
	dryRun, err := strconv.ParseBool(values[0])
	if err != nil {
		return false, refusal.Invalid(`"dry_run" must be true or false.`)
	}
	// A dry run locks the whole store, and reports on other people's access.
	if dryRun && !c.isAdmin {
		return false, refusal.Forbidden("Only an admin may ask for a dry run.")
	}
	return dryRun, nil
}

func resemblesDryRun(name string) bool {
	return slices.Contains([]string{"dry_run", "dry-run", "dryrun"}, strings.ToLower(name))
}

// warned is the part of a response that holds the warnings about its record.
type warned struct {
	// Warnings are sentences about what was accepted, and may not be what was meant.
	Warnings []string `json:"warnings,omitempty"`
}

func (c *call) setWarningHeaders(warnings []string) {
	room := maxWarningBytes
	for _, warning := range warnings {
		if room <= 0 {
			return
		}
		text := weburl.PercentEncode(warning, "%")
		c.W.Header().Add(warningHeader, text[:min(len(text), room)])
		room -= len(warningHeader) + len(text)
	}
}

// ref refers to the record that a part of the path names, in the versions that If-Match allows.
func (c *call) ref(part string) directory.Ref {
	ref := directory.Named(c.PathValue(part))
	for _, line := range c.Header["If-Match"] {
		for tag := range strings.SplitSeq(line, ",") {
			// A proxy that compresses a response marks its ETag as weak.
			tag = strings.TrimPrefix(strings.TrimSpace(tag), "W/")
			if tag != "*" {
				ref.Seen = append(ref.Seen, strings.Trim(tag, `"`))
			}
		}
	}
	return ref
}

func (c *call) setETag(version string) {
	c.W.Header().Set("ETag", `"`+version+`"`)
}

// asPrecondition gives a change to an outdated record the status that If-Match calls for.
func asPrecondition(err error) error {
	refused := refusal.As(err)
	if refused != nil && errors.Is(err, directory.ErrOutdated) {
		return refusal.New(http.StatusPreconditionFailed, "%s Read it again, for its ETag.", refused.Message)
	}
	return err
}
