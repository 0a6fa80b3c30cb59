package api

import (
	"errors"
	"net/http"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// ref names the record in a part of the path, as of the request's If-Match.
func (c *call) ref(part string) directory.Ref {
	ref := directory.Named(c.PathValue(part))
	for _, line := range c.Header["If-Match"] {
		for tag := range strings.SplitSeq(line, ",") {
			// A proxy that compresses an answer marks its tag as weak.
			tag = strings.TrimPrefix(strings.TrimSpace(tag), "W/")
			if tag != "*" {
				ref.Seen = append(ref.Seen, strings.Trim(tag, `"`))
			}
		}
	}
	return ref
}

// tag gives the answer the version of its record.
func (c *call) tag(version string) { c.W.Header().Set("ETag", `"`+version+`"`) }

// asPrecondition gives a change to an outdated record the status that If-Match calls for.
func asPrecondition(err error) error {
	if refused := refusal.As(err); refused != nil && errors.Is(err, directory.ErrOutdated) {
		return refusal.New(http.StatusPreconditionFailed, "%s Read it again, for its ETag.", refused.Message)
	}
	return err
}
