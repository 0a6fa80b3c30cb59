package cookie

import (
	"net/http"
	"strings"
	"testing"
)

// FuzzCookieHeader holds our reader against net/http's, and Strip against both.
func FuzzCookieHeader(f *testing.F) {
	for _, seed := range []string{`a={"b":1}; postern_site=x`, "postern_site=x;__Host-postern_site=y;;  app=1", "=; ;postern_site", "my_postern_site=1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		request := &http.Request{Header: http.Header{"Cookie": {line}}}
		var others []string
		names := map[string]bool{}
		for name, value := range All(request.Header) {
			names[strings.TrimSpace(name)] = true
			if name+value != "" && !strings.Contains(name, namePrefix) {
				others = append(others, name+"="+value)
			}
		}
		for _, theirs := range request.Cookies() {
			if !names[theirs.Name] {
				t.Fatalf("%q: net/http finds %q, and we do not", line, theirs.Name)
			}
		}
		Strip(request.Header)
		for _, left := range request.Cookies() {
			if left.Name == "postern_site" || left.Name == "__Host-postern_site" {
				t.Fatalf("%q: %s is still there", line, left.Name)
			}
		}
		for name, value := range All(request.Header) {
			if len(others) > 0 && others[0] == name+"="+value {
				others = others[1:]
			}
		}
		if len(others) > 0 {
			t.Fatalf("%q: the application lost %q", line, others)
		}
	})
}
