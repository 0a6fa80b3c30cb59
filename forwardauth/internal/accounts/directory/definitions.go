package directory

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/picture"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Sites, roles and apps are stored alike, as definitions. This file has what their services share.

// maxDefinitions bounds the stored sites, the stored roles and the stored apps, each.
const maxDefinitions = 10_000

func errDeclared(what, name string) error {
	return refusal.Conflict("The %s %q is declared in the config file, which wins. Change it there.", what, name)
}

// InvalidConfig refuses a site, a role or an app. A form can show each of its problems at the field that it is about.
type InvalidConfig struct {
	config.Problems
}

// Unwrap returns the problems as one refusal.
func (e InvalidConfig) Unwrap() error {
	return refusal.Invalid("%v", e.Problems)
}

// refuseConfig turns the error of compiling a definition into a refusal.
func refuseConfig(err error) error {
	if problems, ok := errors.AsType[config.Problems](err); ok {
		return InvalidConfig{Problems: problems}
	}
	return refusal.Invalid("%v", err)
}

// normaliseIcon checks a stored icon, and gives it the media type of its bytes.
// A stored icon cannot name a file, or an admin could read the server's files.
func normaliseIcon(icon string) (string, error) {
	if icon == "" {
		return "", nil
	}
	parsed, err := picture.Parse(icon)
	if err != nil {
		return "", errInvalidField("icon", err)
	}
	return string(parsed), nil
}

// iconMediaType stands for an icon in the audit log.
func iconMediaType(icon string) string {
	mediaType, _, _ := strings.Cut(icon, ";")
	return strings.TrimPrefix(mediaType, "data:")
}

// vocabularyFor returns the names that the next version of a site or an app may use. A role or an app that has left
// the config file stays usable where it is named already. Otherwise nothing could be saved without dropping that rule.
func vocabularyFor(rules *registry.Snapshot, owner registry.Name) config.Vocabulary {
	vocabulary := rules.Vocabulary
	vocabulary.Roles = maps.Clone(vocabulary.Roles)
	vocabulary.Apps = maps.Clone(vocabulary.Apps)
	for _, use := range rules.References(func(use registry.Reference) bool { return use.Owner == owner }) {
		switch use.Kind {
		case policy.Role:
			vocabulary.Roles[use.Value] = rules.Roles[use.Value]
		case store.AppDefinition:
			vocabulary.Apps[use.Value] = true
		}
	}
	return vocabulary
}

// definition names the stored site, role or app that a transaction changes.
type definition struct {
	kind string
	ref  Ref
	mode Mode
}

func (d definition) name() registry.Name {
	return registry.Name{Kind: d.kind, Value: d.ref.Name}
}

// readDefinition reads a definition that is about to change into body. For a new one it leaves body blank.
func (b *backend) readDefinition(tx *store.Tx, d definition, body any) error {
	lookupErr := tx.Definitions().Read(d.kind, d.ref.Name, body)
	if err := d.mode.check(lookupErr, d.kind, d.ref.Name); err != nil {
		return err
	}
	if err := d.ref.check(d.kind, definitionVersion(b.env.Snapshot(), d.name())); err != nil {
		return err
	}
	if d.mode != Create {
		return nil
	}
	count, err := tx.Definitions().Count(d.kind)
	if err != nil {
		return err
	}
	if count >= maxDefinitions {
		return refusal.Conflict("There are %d stored %ss, which is the limit.", maxDefinitions, d.kind)
	}
	return nil
}

// jsonToText makes the inside of a JSON object easier to read in the audit log.
var jsonToText = strings.NewReplacer(`":`, ": ", `",`, ", ", `],`, "], ", `},`, "}, ", `"`, "")

// saveDefinition stores body. The audit event shows summary, which must hold no secret.
func (b *backend) saveDefinition(tx *store.Tx, by audit.Actor, d definition, body, summary any) error {
	encoded, err := json.Marshal(summary)
	if err != nil {
		return err
	}
	if d.mode == Create && d.kind != store.SiteDefinition {
		if err := b.declared.clearName(tx, by, d.name()); err != nil {
			return err
		}
	}
	if err := tx.Definitions().Save(d.kind, d.ref.Name, body); err != nil {
		return err
	}
	fields := string(encoded[1 : len(encoded)-1])
	return b.audit.Record(tx, by, d.kind+"."+string(d.mode), d.ref.Name, jsonToText.Replace(fields))
}

// deleteDefinition removes a stored site, role or app. endDependents, if given, ends what else depends on it.
func (b *backend) deleteDefinition(
	ctx context.Context,
	request Request,
	kind string,
	ref Ref,
	endDependents func(*store.Tx) error,
) (Result, error) {
	d := definition{kind: kind, ref: ref, mode: Change}
	var warnings []string
	change := func(tx *store.Tx) error {
		if err := b.readDefinition(tx, d, new(any)); err != nil {
			return err
		}
		warnings = removalWarnings(b.env.Snapshot(), d.name())
		if err := b.rules.releaseName(tx, request.Actor, d.name()); err != nil {
			return err
		}
		if endDependents != nil {
			if err := endDependents(tx); err != nil {
				return err
			}
		}
		if err := tx.Definitions().Delete(kind, ref.Name); err != nil {
			return err
		}
		return b.audit.Record(tx, request.Actor, kind+".delete", ref.Name, "")
	}
	op := operation{change: change}
	if kind == store.RoleDefinition {
		op.subject = d.name()
	}
	result, err := b.run(ctx, request, op)
	if err != nil {
		return Result{}, err
	}
	result.Warnings = warnings
	return result, nil
}
