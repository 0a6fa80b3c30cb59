package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const maxPermission = 256

var defaultVerbs = []string{"create", "update", "delete", "view", "list"}

// Catalogue lists the words that permissions may be made of, so that a typo is
// an error. An empty list admits any word, except that in a catalogue with any
// list the verbs default to create, update, delete, view and list.
type Catalogue struct {
	Resources    []string `json:"resources,omitempty"`
	Subresources []string `json:"subresources,omitempty"`
	Relations    []string `json:"relations,omitempty"`
	Verbs        []string `json:"verbs,omitempty"`
	// PerResource adds resources that have words of their own, beside those of the lists.
	PerResource map[string]Resource `json:"per_resource,omitempty"`
}

// Resource lists the words that go with one resource.
type Resource struct {
	Subresources []string `json:"subresources,omitempty"`
	Relations    []string `json:"relations,omitempty"`
}

// Check vets a permission of the form resource:subresource/relation/verb.
func (c Catalogue) Check(permission string) error {
	malformed := errors.New("write resource:subresource/relation/verb in at most 256 bytes, with no wildcards")
	parts := strings.Split(permission, "/")
	if len(parts) != 3 || len(permission) > maxPermission {
		return malformed
	}
	if len(c.Verbs) == 0 && len(c.Resources)+len(c.Subresources)+len(c.Relations)+len(c.PerResource) > 0 {
		c.Verbs = defaultVerbs
	}
	check := func(what, word string, known []string) error {
		if !isWord(word) {
			return malformed
		}
		if len(known) > 0 && !slices.Contains(known, word) {
			return fmt.Errorf("the catalogue has no %s %q; use one of %s", what, word, strings.Join(known, ", "))
		}
		return nil
	}
	resource, _, nested := strings.Cut(parts[0], ":")
	if own, listed := c.PerResource[resource]; listed {
		c.Subresources, c.Relations = slices.Concat(own.Subresources, c.Subresources), slices.Concat(own.Relations, c.Relations)
		if nested && len(c.Subresources) == 0 {
			return fmt.Errorf("the catalogue gives the resource %q no subresources", resource)
		}
	}
	what := "resource"
	known := slices.Concat(c.Resources, slices.Sorted(maps.Keys(c.PerResource)))
	for word := range strings.SplitSeq(parts[0], ":") {
		if err := check(what, word, known); err != nil {
			return err
		}
		what = "subresource"
		known = c.Subresources
	}
	if err := check("relation", parts[1], c.Relations); err != nil {
		return err
	}
	return check("verb", parts[2], c.Verbs)
}
