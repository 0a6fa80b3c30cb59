package page

import (
	"cmp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/language"
)

// Each entry is a substring of a User-Agent header and the name to show for it. The first match wins, because most
// browsers also claim to be other browsers.
var (
	browsers = [][2]string{
		{"Edg", "Edge"},
		{"OPR/", "Opera"},
		{"Firefox/", "Firefox"},
		{"FxiOS/", "Firefox"},
		{"Chrome/", "Chrome"},
		{"CriOS/", "Chrome"},
		{"Safari/", "Safari"},
	}
	systems = [][2]string{
		{"Android", "Android"},
		{"iPhone", "iPhone"},
		{"iPad", "iPad"},
		{"Windows", "Windows"},
		{"Mac OS", "macOS"},
		{"CrOS", "ChromeOS"},
		{"Linux", "Linux"},
	}
)

// device describes a user agent, such as "Firefox on Linux", well enough for users to recognise their own devices.
func device(l language.Language, userAgent string) string {
	find := func(marks [][2]string) string {
		for _, mark := range marks {
			if strings.Contains(userAgent, mark[0]) {
				return mark[1]
			}
		}
		return ""
	}
	browser := find(browsers)
	system := find(systems)
	if browser != "" && system != "" {
		return l.Say("%s on %s", browser, system)
	}
	program, _, _ := strings.Cut(userAgent, " ")
	return cmp.Or(program, l.Say("Unknown"))
}
