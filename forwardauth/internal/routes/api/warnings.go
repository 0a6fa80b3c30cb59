package api

import (
	"context"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// warningHeader repeats each warning, for the answers that have no body.
const warningHeader = "Postern-Warning"

// maxWarningHeaders keeps an answer's headers within nginx's default 4 KB.
const maxWarningHeaders = 2500

// warned is part of an answer about one record.
type warned struct {
	// Warnings are sentences on what was accepted, and may not be what was meant.
	Warnings []string `json:"warnings,omitempty"`
}

func (c *call) warn(warnings []string) warned {
	room := maxWarningHeaders
	for _, warning := range warnings {
		text := weburl.PercentEncode(warning, "%")
		if room > 0 {
			c.W.Header().Add(warningHeader, text[:min(len(text), room)])
		}
		room -= len(warningHeader) + len(text)
	}
	return warned{Warnings: warnings}
}

// warnIfNew tells what a record that was just made gets by its name alone.
func (c *call) warnIfNew(mode directory.Mode, name registry.Name) (warned, error) {
	if mode != directory.Create {
		return warned{}, nil
	}
	warnings, err := c.api.directory.Inherits(c.Context(), name)
	return c.warn(warnings), err
}

// remover adapts the removal of the thing that the path names, and tells what went with it.
func remover(named func(string) registry.Name, remove func(context.Context, audit.Actor, directory.Ref) error) handler {
	return do(func(c *call) error {
		warnings := c.api.directory.IfRemoved(named(c.PathValue("name")))
		err := byName(remove)(c)
		if err == nil {
			c.warn(warnings)
		}
		return err
	})
}
