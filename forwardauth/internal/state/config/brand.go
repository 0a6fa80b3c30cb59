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

// Name is what visitors know the installation as.
func (s *Settings) Name() string { return cmp.Or(s.Brand.Name, "Postern") }

func (s *Settings) vetBrand(a at) {
	a.key("name").line(s.Brand.Name, maxTitle)
	a.key("help").line(strings.ReplaceAll(s.Brand.Help, "\n", " "), 500)
	if color := s.Brand.Color; color != "" {
		if is, _ := regexp.MatchString("^#[0-9a-fA-F]{6}$", color); !is {
			a.key("color").fail(`%q is not a colour: write "#0b5fff", with the quotes`, color)
		}
	}
	if s.Brand.Logo != "" {
		var err error
		s.Logo, err = picture.ReadFile(s.Brand.Logo)
		a.key("logo").check(s.Brand.Logo, err)
	}
}

func (s *Settings) loadIcon(a at, file string) {
	if file == "" || s.icons[file] != "" {
		return
	}
	if s.icons == nil {
		s.icons = map[string]picture.Picture{}
	}
	var err error
	s.icons[file], err = picture.ReadFile(file)
	a.check(file, err)
}

// Icon returns the picture that a site's or an app's "icon" stands for. It opens no file.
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

func (s *Settings) vetLanguage(a at) {
	var options []string
	for _, l := range language.All {
		options = append(options, string(l))
	}
	a.choice(&s.Language, options...)
}

// line vets text that is shown to people.
func (a at) line(text string, limit int) {
	if utf8.RuneCountInString(text) > limit || strings.ContainsFunc(text, unicode.IsControl) {
		a.fail("is too long or has a control character: write at most %d plain characters", limit)
	}
}
