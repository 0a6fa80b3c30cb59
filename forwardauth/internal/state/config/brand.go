package config

import (
	"cmp"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/picture"
)

const maxTitle = 64

var hexColor = regexp.MustCompile("^#[0-9a-fA-F]{6}$")

// Name returns the name of the installation that visitors see.
func (s *Settings) Name() string { return cmp.Or(s.Brand.Name, "Postern") }

func (s *Settings) validateBrand(at location) {
	at.key("name").line(s.Brand.Name, maxTitle)
	at.key("help").line(strings.ReplaceAll(s.Brand.Help, "\n", " "), 500)
	if s.Brand.Color != "" && !hexColor.MatchString(s.Brand.Color) {
		at.key("color").fail(`%q is not a colour: write "#0b5fff", with the quotes`, s.Brand.Color)
	}
	if s.Brand.Logo != "" {
		var err error
		s.Logo, err = picture.ReadFile(s.Brand.Logo)
		at.key("logo").check(s.Brand.Logo, err)
	}
}

func (s *Settings) loadIcon(at location, file string) {
	if file == "" || s.icons[file] != "" {
		return
	}
	if s.icons == nil {
		s.icons = map[string]picture.Picture{}
	}
	var err error
	s.icons[file], err = picture.ReadFile(file)
	at.check(file, err)
}

// Icon returns the picture for a site's or an app's "icon" setting. It opens no file, since Compile has read them.
func (s *Settings) Icon(written string) picture.Picture {
	if picture.IsURI(written) {
		return picture.Picture(written)
	}
	return s.icons[written]
}

// LanguageFor returns the language for an Accept-Language header, which may be empty.
func (s *Settings) LanguageFor(header string) language.Language {
	return language.Choose(header, language.Language(s.Language))
}

func (s *Settings) validateLanguage(at location) {
	var options []string
	for _, l := range language.All {
		options = append(options, string(l))
	}
	at.choice(&s.Language, options...)
}

// line validates one line of text that is shown to people.
func (at location) line(text string, limit int) {
	if utf8.RuneCountInString(text) > limit || strings.ContainsFunc(text, unicode.IsControl) {
		at.fail("is too long or has a control character: write at most %d plain characters", limit)
	}
}
