// Package language translates the text that visitors read. [Choose] picks a language from an Accept-Language header,
// and [Language.Text] and [Language.Say] translate into it.
//
// Each catalogue is a JSON object whose keys are the English texts. A text that a catalogue lacks is shown in English.
// Catalogues are loaded on first use.
package language

import (
	"embed"
	"encoding/json"
	"fmt"
	"slices"
	"sync"

	tags "golang.org/x/text/language"
)

// Language is one of [All].
type Language string

// English is the language of the source, the logs, the API and the admin pages.
const English Language = "en"

// All lists the languages, English first.
var All = []Language{English, "de", "es", "fr", "ja", "pt", "zh"}

// maxHeader is the length of the longest Accept-Language header that is parsed.
const maxHeader = 512

//go:embed catalogues/*.json
var catalogues embed.FS

// cachedCatalogue returns a language's catalogue, which is shared and must not be modified.
var cachedCatalogue = Each(Language.Catalogue)

// Each returns a function that calls build on first use for each language and caches the result.
func Each[T any](build func(Language) T) func(Language) T {
	var built sync.Map
	return func(l Language) T {
		value, done := built.Load(l)
		if !done {
			value, _ = built.LoadOrStore(l, build(l))
		}
		return value.(T)
	}
}

// Choose returns the most preferred language of an Accept-Language header that is in [All]. It ignores regions and
// scripts. It returns fallback if there is no such language, or if the header is malformed or too long.
func Choose(header string, fallback Language) Language {
	if len(header) > maxHeader {
		return fallback
	}
	preferred, _, err := tags.ParseAcceptLanguage(header)
	if err != nil {
		return fallback
	}
	for _, tag := range preferred {
		base, _, _ := tag.Raw()
		candidate := Language(base.String())
		if slices.Contains(All, candidate) {
			return candidate
		}
	}
	return fallback
}

// Catalogue reads the language's translations, keyed by their English text. It returns nil for English.
func (l Language) Catalogue() map[string]string {
	content, err := catalogues.ReadFile("catalogues/" + string(l) + ".json")
	if err != nil {
		return nil
	}
	var translations map[string]string
	// The files are embedded, and a test checks that each one parses.
	_ = json.Unmarshal(content, &translations)
	return translations
}

// Text translates a text that has no placeholders left to fill in.
func (l Language) Text(english string) string {
	if l == English || l == "" || english == "" {
		return english
	}
	translated := cachedCatalogue(l)[english]
	if translated == "" {
		return english
	}
	return translated
}

// Say translates a format string and then formats it as fmt.Sprintf does.
func (l Language) Say(format string, args ...any) string { return fmt.Sprintf(l.Text(format), args...) }

// Phrase returns its argument. It marks a text that is translated later, so that the test for missing translations
// finds it.
func Phrase(english string) string { return english }
