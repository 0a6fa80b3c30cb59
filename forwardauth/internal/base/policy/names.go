package policy

import (
	"errors"
	"fmt"
	"net/mail"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
)

// Limits on names, in bytes.
const (
	MaxName        = 64
	MaxUserName    = 254
	MaxTeamName    = 512
	MaxDisplayName = 200
)

// Fold lowers ASCII letters only. Unicode case folding would turn the Kelvin sign into "k", and so let one user take
// another's name.
func Fold(s string) string {
	for i := range len(s) {
		if 'A' <= s[i] && s[i] <= 'Z' {
			folded := []byte(s)
			for j, c := range folded {
				if 'A' <= c && c <= 'Z' {
					folded[j] = c + 'a' - 'A'
				}
			}
			return string(folded)
		}
	}
	return s
}

// CheckName validates the name of a role, an app or a provider.
func CheckName(name string) error {
	if !isWord(name) || len(name) > MaxName {
		return fmt.Errorf("use 1 to %d letters, digits, dots, dashes and underscores", MaxName)
	}
	return nil
}

func isWord(s string) bool {
	return strings.Trim(s, ".") != "" && !strings.ContainsFunc(s, func(r rune) bool { return !isWordChar(r) })
}

func isWordChar(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_' || r == '.'
}

// CheckUserName validates a user name.
func CheckUserName(name string) error {
	if strings.ContainsAny(name, ` ,/\*`) || strings.Trim(name, ".") == "" || plaintext.Check(name, MaxUserName) != nil {
		return fmt.Errorf(`use 1 to %d bytes of visible text without spaces, commas, slashes or "*"`, MaxUserName)
	}
	return nil
}

// CheckTeamName validates the name of a group or an organisation. Providers choose these names, so almost any visible
// text is accepted.
func CheckTeamName(name string) error {
	if name == "" {
		return errors.New("give a name")
	}
	return plaintext.Check(name, MaxTeamName)
}

// CheckScope validates an OAuth scope (RFC 6749, section 3.3).
func CheckScope(scope string) error {
	illegal := func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' }
	if scope == "" || len(scope) > 256 || strings.ContainsFunc(scope, illegal) {
		return errors.New("a scope is 1 to 256 ASCII characters without spaces or quotes")
	}
	return nil
}

// EmailDomain returns the domain of a plain address. It refuses display names,
// comments, quoting and second "@" signs, on which parsers disagree.
func EmailDomain(email string) (string, error) {
	parsed, err := mail.ParseAddress(email)
	if err != nil || parsed.Address != email || plaintext.Check(email, MaxUserName) != nil {
		return "", errNotPlainEmail
	}
	_, domain, _ := strings.Cut(email, "@")
	name, port, ok := SplitHost(domain)
	if !ok || port != "" || len(name) != len(domain) {
		return "", errNotPlainEmail
	}
	return name, nil
}

var errNotPlainEmail = errors.New("write one plain address, such as sam@example.com")
