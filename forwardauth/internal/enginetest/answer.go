package enginetest

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	dom "golang.org/x/net/html"
)

// Answer is a response, read whole.
type Answer struct {
	*http.Response
	Browser *Browser
	URL     string
	Content string
}

func (a *Answer) Location() string { return a.Header.Get("Location") }

// Query returns a parameter of the address that the answer is for.
func (a *Answer) Query(name string) string {
	parsed, _ := url.Parse(a.URL)
	return parsed.Query().Get(name)
}

func (a *Answer) Follow() *Answer { return a.FollowUntil("\x00") }

// FollowUntil stops before the first address that holds a text.
func (a *Answer) FollowUntil(text string) *Answer {
	a.Browser.Helper()
	for hops := 0; a.StatusCode/100 == 3 && !strings.Contains(a.Location(), text); hops++ {
		if hops == 20 {
			a.Browser.Fatalf("too many redirects, at %s", a.URL)
		}
		a = a.Browser.Step(a.Location())
	}
	return a
}

var styleOrTag = regexp.MustCompile(`(?s)<style>.*</style>|<[^>]*>`)

// Text is what a person reads.
func (a *Answer) Text() string {
	if !strings.HasPrefix(a.Header.Get("Content-Type"), "text/html") {
		return a.Content
	}
	return strings.Join(strings.Fields(dom.UnescapeString(styleOrTag.ReplaceAllString(a.Content, ""))), " ")
}

func (a *Answer) Expect(status int, texts ...string) *Answer {
	a.Browser.Helper()
	if a.StatusCode != status {
		a.Browser.Fatalf("%s: got status %d, want %d\n%s%s", a.URL, a.StatusCode, status, a.Location(), a.Text())
	}
	Contains(a.Browser, a.URL, a.Text(), texts...)
	return a
}

func (a *Answer) ExpectAt(address string) *Answer {
	a.Browser.Helper()
	Equal(a.Browser, "the address", a.URL, address)
	return a
}

func (a *Answer) JSON() (object map[string]any) {
	a.Browser.Helper()
	Must(a.Browser, json.Unmarshal([]byte(a.Content), &object))
	return object
}

func (a *Answer) Field(name string) string {
	a.Browser.Helper()
	text, _ := a.JSON()[name].(string)
	return text
}

func (a *Answer) Find(pattern string) string {
	a.Browser.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(a.Content)
	if match == nil {
		a.Browser.Fatalf("%s lacks %s:\n%s", a.URL, pattern, a.Text())
	}
	return dom.UnescapeString(match[len(match)-1])
}
