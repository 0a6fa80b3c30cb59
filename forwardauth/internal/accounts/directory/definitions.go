package directory

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/picture"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxDefinitions bounds the stored sites, the stored roles and the stored apps, each.
const maxDefinitions = 10_000

// Mode says whether a thing is to be made or changed. Each refuses the other.
type Mode string

// The modes, spelt as in the audit log.
const (
	Create Mode = "create"
	Change Mode = "update"
)

// expect judges the outcome of looking the thing up.
func (m Mode) expect(lookup error, what, name string) error {
	if m == Create {
		return absent(lookup, what, name)
	}
	return found(lookup, what, name)
}

func declared(what, name string) error {
	return refusal.Conflict("The %s %q is declared in the config file, which wins. Change it there.", what, name)
}

// Flawed is a refusal for a config's problems, which a form can show each at its field.
type Flawed struct{ config.Problems }

func (f Flawed) Unwrap() error { return refusal.Invalid("%v", f.Problems) }

// vetted turns a config's problems into a refusal.
func vetted(err error) error {
	if problems, are := errors.AsType[config.Problems](err); are {
		return Flawed{Problems: problems}
	} else if err != nil {
		return refusal.Invalid("%v", err)
	}
	return nil
}

// vetIcon rewrites a stored icon by what its bytes are. It names no file, or an admin could read the server's.
func vetIcon(icon *string) error {
	if *icon == "" {
		return nil
	}
	vettedIcon, err := picture.Parse(*icon)
	*icon = string(vettedIcon)
	return invalid("icon", err)
}

// briefIcon stands for an icon in the audit log.
func briefIcon(icon string) string {
	kind, _, _ := strings.Cut(icon, ";")
	return strings.TrimPrefix(kind, "data:")
}

// define runs change on the stored definition, or on a blank one, and saves the result.
func define[T any](
	d *Directory,
	tx *store.Tx,
	by audit.Actor,
	mode Mode,
	kind string,
	ref Ref,
	change func(*T) (summary any, err error),
) error {
	var body T
	name := ref.Name
	if err := cmp.Or(
		mode.expect(tx.Definitions().Read(kind, name, &body), kind, name),
		ref.check(kind, d.definitionVersion(kind, name)),
	); err != nil {
		return err
	}
	count, err := tx.Definitions().Count(kind)
	if err != nil {
		return err
	}
	if mode == Create && count >= maxDefinitions {
		return refusal.Conflict("There are %d stored %ss, which is the limit.", maxDefinitions, kind)
	}
	summary, err := change(&body)
	if err != nil {
		return err
	}
	detail, err := json.Marshal(summary)
	if err == nil && mode == Create && kind != store.SiteDefinition {
		err = d.claim(tx, by, registry.Name{Kind: kind, Value: name})
	}
	if err == nil {
		err = tx.Definitions().Save(kind, name, &body)
	}
	if err == nil && mode == Create && kind == store.SiteDefinition {
		err = d.endShadowedMCP(tx)
	}
	if err != nil {
		return err
	}
	return d.audit.Record(tx, by, kind+"."+string(mode), name, readable.Replace(string(detail[1:len(detail)-1])))
}

// readable turns JSON into a line for people.
var readable = strings.NewReplacer(`":`, ": ", `",`, ", ", `],`, "], ", `},`, "}, ", `"`, "")

// undefine removes a stored definition, and whatever else goes with it.
func (d *Directory) undefine(ctx context.Context, by audit.Actor, kind string, ref Ref) error {
	name := ref.Name
	return d.update(ctx, func(tx *store.Tx) error {
		if err := cmp.Or(
			found(tx.Definitions().Read(kind, name, new(any)), kind, name),
			ref.check(kind, d.definitionVersion(kind, name)),
		); err != nil {
			return err
		}
		if err := d.release(tx, by, registry.Name{Kind: kind, Value: name}); err != nil {
			return err
		}
		if kind == store.RoleDefinition {
			if err := tx.Memberships().UnbindRole(name, policy.Role); err != nil {
				return err
			}
		}
		if site := d.env.Snapshot().Site(name); kind == store.SiteDefinition && site != nil && site.MCP {
			if err := endMCP(tx, name); err != nil {
				return err
			}
		}
		if kind == store.SiteDefinition {
			if err := d.endShadowedMCP(tx); err != nil {
				return err
			}
		}
		if err := tx.Definitions().Delete(kind, name); err != nil {
			return err
		}
		return d.audit.Record(tx, by, kind+".delete", name, "")
	})
}
