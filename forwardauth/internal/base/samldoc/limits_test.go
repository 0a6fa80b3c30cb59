package samldoc_test

import (
	"encoding/base64"
	"fmt"
	"runtime"
	"strings"
	"testing"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// numbered repeats a format that has one %d.
func numbered(format string, count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestCostlyResponsesAreRefusedCheaply(t *testing.T) {
	const maxAllocated = 8 << 20
	metadata, _ := answer(t, NewFakeSAML(t))
	cases := []struct {
		name    string
		content string
		want    string
	}{
		{name: "elements", content: strings.Repeat("<a/>", 120_000), want: "more than 10000 elements"},
		{name: "comments", content: strings.Repeat("<!---->", 70_000), want: "more than 30000 XML nodes"},
		{name: "instructions", content: strings.Repeat("<?a?>x", 80_000), want: "more than 30000 XML nodes"},
		{name: "attributes", content: strings.Repeat(`<a b="" c="" d="" e="" f=""/>`, 9000), want: "more than 20000 XML attributes"},
		{name: "one huge tag", content: "<a" + strings.Repeat(` b=""`, 100_000) + "/>", want: "a tag of more than 8192 bytes"},
		{name: "one crowded tag", content: "<a" + numbered(` b%d=""`, 65) + "/>", want: "more than 64 attributes"},
		{name: "depth", content: strings.Repeat("<a>", 150_000), want: "nested more than 32 deep"},
		{name: "namespaces", content: strings.Repeat("<a"+numbered(` xmlns:n%d="u"`, 20)+">", 4), want: "more than 64 namespace"},
		{name: "a long namespace", content: `<a xmlns:n="` + strings.Repeat("u", 257) + `"/>`, want: "namespace of more than 256 bytes"},
		{name: "a directive", content: "<!ENTITY a 'b'>", want: "DOCTYPE"},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			document := `<Response xmlns="urn:oasis:names:tc:SAML:2.0:protocol">` + c.content + `</Response>`
			posted := base64.StdEncoding.EncodeToString([]byte(document))
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := consumer.ReadResponse(metadata, posted, requestID, noon)
			runtime.ReadMemStats(&after)
			Contains(t, "the error", fmt.Sprint(err), c.want)
			allocated := after.TotalAlloc - before.TotalAlloc
			if allocated > maxAllocated {
				t.Errorf("the refusal allocated %d bytes", allocated)
			}
		})
	}
}

func TestResponseWithThousandsOfGroupsIsRead(t *testing.T) {
	idp := NewFakeSAML(t)
	idp.Attributes["groups"] = strings.Fields(numbered("group-%d ", 5000))
	metadata, posted := answer(t, idp)
	assertion, err := consumer.ReadResponse(metadata, posted, requestID, noon)
	Must(t, err)
	Equal(t, "the number of groups", len(assertion.Attributes["groups"]), 5000)
}
