package permission

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const (
	maxLength      = 256
	wordCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
)

var (
	defaultVerbs = []string{"create", "update", "delete", "view", "list"}
	errMalformed = errors.New("write resource:subresource/relation/verb in at most 256 bytes, with no wildcards")
)

// Catalogue lists the words that permissions may be made of, so that a typo is an error. An empty list admits any
// word.
type Catalogue struct {
	// Resources lists the words that a permission may start with.
	Resources []string `json:"resources,omitempty"`
	// Subresources lists the words that may follow a colon.
	Subresources []string `json:"subresources,omitempty"`
	// Relations lists the words that may stand between the slashes.
	Relations []string `json:"relations,omitempty"`
	// Verbs lists the words that a permission may end with. Once any other field is set, the default is create,
	// update, delete, view and list.
	Verbs []string `json:"verbs,omitempty"`
	// PerResource adds resources that have words of their own, in addition to those of the lists.
	PerResource map[string]Resource `json:"per_resource,omitempty"`
}

// Resource lists the words that are valid only with one resource.
type Resource struct {
	// Subresources adds to the catalogue's Subresources.
	Subresources []string `json:"subresources,omitempty"`
	// Relations adds to the catalogue's Relations.
	Relations []string `json:"relations,omitempty"`
}

// Check returns an error unless permission has the form resource:subresource/relation/verb and uses the catalogue's words.
func (c Catalogue) Check(permission string) error {
	parts := strings.Split(permission, "/")
	if len(parts) != 3 || len(permission) > maxLength {
		return errMalformed
	}
	if len(c.Verbs) == 0 && len(c.Resources)+len(c.Subresources)+len(c.Relations)+len(c.PerResource) > 0 {
		c.Verbs = defaultVerbs
	}
	words := strings.Split(parts[0], ":")
	resource := words[0]
	subresources := words[1:]
	if own, listed := c.PerResource[resource]; listed {
		c.Subresources = slices.Concat(own.Subresources, c.Subresources)
		c.Relations = slices.Concat(own.Relations, c.Relations)
		if len(subresources) > 0 && len(c.Subresources) == 0 {
			return fmt.Errorf("the catalogue gives the resource %q no subresources", resource)
		}
	}
	resources := slices.Concat(c.Resources, slices.Sorted(maps.Keys(c.PerResource)))
	if err := checkWord("resource", resource, resources); err != nil {
		return err
	}
	for _, subresource := range subresources {
		if err := checkWord("subresource", subresource, c.Subresources); err != nil {
			return err
		}
	}
	if err := checkWord("relation", parts[1], c.Relations); err != nil {
		return err
	}
	return checkWord("verb", parts[2], c.Verbs)
}

func checkWord(part, word string, known []string) error {
	if strings.Trim(word, ".") == "" || strings.Trim(word, wordCharacters) != "" {
		return errMalformed
	}
	if len(known) > 0 && !slices.Contains(known, word) {
		return fmt.Errorf("the catalogue has no %s %q; use one of %s", part, word, strings.Join(known, ", "))
	}
	return nil
}
