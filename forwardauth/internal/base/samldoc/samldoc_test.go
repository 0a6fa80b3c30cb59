package samldoc_test

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/postern/postern/forwardauth/internal/base/samldoc"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

var (
	consumer = samldoc.Consumer{EntityID: "https://sp.test/metadata", URL: url.URL{Scheme: "https", Host: "sp.test", Path: "/acs"}}
	noon     = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
)

const requestID = "_request"

// answer returns a provider's metadata, and its response to a request made at noon.
func answer(t testing.TB, idp *FakeSAML) (*samldoc.Metadata, string) {
	metadata, err := samldoc.ReadMetadata(strings.NewReader(SAMLMetadata(0)))
	Must(t, err)
	address, err := consumer.LoginURL(metadata, samldoc.Request{ID: requestID}, noon)
	Must(t, err)
	return metadata, idp.Respond(address, noon).Get("SAMLResponse")
}

type edit = func(*etree.Element)

func set(path, attribute, value string) edit {
	return func(r *etree.Element) { r.FindElement(path).CreateAttr(attribute, value) }
}

func unset(path, attribute string) edit {
	return func(r *etree.Element) { r.FindElement(path).RemoveAttr(attribute) }
}

func write(path, text string) edit {
	return func(r *etree.Element) { r.FindElement(path).SetText(text) }
}

func remove(path string) edit {
	return func(r *etree.Element) { r.FindElement(path).Parent().RemoveChild(r.FindElement(path)) }
}

// forge hands over the signed assertion, taken out, and a copy that names another person.
func forge(place func(response, signed, forged *etree.Element)) edit {
	return func(r *etree.Element) {
		signed := r.RemoveChild(r.SelectElement("Assertion")).(*etree.Element)
		forged := signed.Copy()
		forged.FindElement(".//NameID").SetText("admin")
		place(r, signed, forged)
	}
}

func TestResponsesThatAreRefused(t *testing.T) {
	const confirmation, past, future = "//SubjectConfirmationData", "2030-01-01T11:56:00Z", "2030-01-01T12:04:00Z"
	unsigned := func(e *etree.Element) *etree.Element { e.RemoveChild(e.SelectElement("Signature")); return e }
	for name, c := range map[string]struct {
		before, after edit
		provider      func(*FakeSAML)
		late          time.Duration
		want          string
	}{
		"unsigned":               {provider: func(p *FakeSAML) { p.Signs = nil }, want: "signature element not present"},
		"another key":            {provider: func(p *FakeSAML) { p.Key = 1 }, want: "signature is not good"},
		"SHA-1":                  {provider: func(p *FakeSAML) { p.Method = dsig.RSASHA1SignatureMethod }, want: "SHA-1"},
		"a changed name":         {after: write("//NameID", "admin"), want: "signature is not good"},
		"a changed group":        {after: write("//AttributeValue", "admins"), want: "signature is not good"},
		"changed, signed around": {provider: func(p *FakeSAML) { p.Signs = []string{"Response"} }, after: write("//NameID", "admin"), want: "signature is not good"},
		"a forgery first":        {after: forge(func(r, signed, forged *etree.Element) { r.AddChild(unsigned(forged)); r.AddChild(signed) }), want: "exactly one"},
		"a forgery last":         {after: forge(func(r, signed, forged *etree.Element) { r.AddChild(signed); r.AddChild(unsigned(forged)) }), want: "exactly one"},
		"wrapped in a forgery":   {after: forge(func(r, signed, forged *etree.Element) { unsigned(forged).AddChild(signed); r.AddChild(forged) }), want: "signature"},
		"wrapped in a signature": {after: forge(func(r, signed, forged *etree.Element) {
			forged.SelectElement("Signature").CreateElement("ds:Object").AddChild(unsigned(signed))
			r.AddChild(forged)
		}), want: "signature is not good"},
		"moved to an extension": {after: forge(func(r, signed, forged *etree.Element) {
			r.CreateElement("Extensions").AddChild(signed)
			r.AddChild(forged)
		}), want: "signature is not good"},
		"another issuer":         {before: write("//Assertion/Issuer", "https://else.test"), want: "issuer is not"},
		"another audience":       {before: write("//Audience", "https://else.test"), want: "AudienceRestriction"},
		"no audience":            {before: remove("//AudienceRestriction"), want: "AudienceRestriction"},
		"no conditions":          {before: remove("//Conditions"), want: "no Conditions"},
		"an unknown condition":   {before: func(r *etree.Element) { r.FindElement("//Conditions").CreateElement("Condition") }, want: "unrecognised"},
		"another recipient":      {before: set(confirmation, "Recipient", "https://else.test"), want: "Recipient"},
		"another destination":    {before: set(".", "Destination", "https://else.test"), want: "Destination"},
		"unsolicited":            {before: unset(".", "InResponseTo"), want: "InResponseTo"},
		"unsolicited inside":     {before: unset(confirmation, "InResponseTo"), want: "InResponseTo"},
		"another request inside": {before: set(confirmation, "InResponseTo", "_other"), want: "InResponseTo"},
		"no confirmation":        {before: remove("//SubjectConfirmation"), want: "no bearer"},
		"no name":                {before: remove("//NameID"), want: "NameID"},
		"no login":               {before: remove("//AuthnStatement"), want: "no AuthnStatement"},
		"no time of login":       {before: unset("//AuthnStatement", "AuthnInstant"), want: "AuthnInstant"},
		"late":                   {late: 91 * time.Second, want: "expired"},
		"early":                  {late: -181 * time.Second, want: "in the future"},
		"conditions over":        {before: set("//Conditions", "NotOnOrAfter", past), want: "expired"},
		"conditions to come":     {before: set("//Conditions", "NotBefore", future), want: "not yet valid"},
		"confirmation over":      {before: set(confirmation, "NotOnOrAfter", past), want: "expired"},
		"session over":           {before: set("//AuthnStatement", "SessionNotOnOrAfter", past), want: "SessionNotOnOrAfter"},
		"declined":               {before: set("//StatusCode", "Value", "urn:oasis:names:tc:SAML:2.0:status:Responder"), want: `"Responder"`},
		"encrypted": {after: func(r *etree.Element) {
			r.SelectElement("Assertion").Tag = "EncryptedAssertion"
			data := r.SelectElement("EncryptedAssertion").CreateElement("EncryptedData")
			data.CreateAttr("xmlns", "http://www.w3.org/2001/04/xmlenc#")
			data.CreateElement("EncryptionMethod").CreateAttr("Algorithm", "http://www.w3.org/2001/04/xmlenc#aes128-cbc")
		}, want: "switch encryption off"},
		"a DOCTYPE": {after: func(r *etree.Element) { r.Parent().InsertChildAt(0, etree.NewDirective("DOCTYPE r")) }, want: "DOCTYPE"},
		"too large": {after: func(r *etree.Element) { r.CreateComment(strings.Repeat("x", 512<<10)) }, want: "larger than"},
		"too deep": {after: func(r *etree.Element) {
			for range 64 {
				r = r.CreateElement("a")
			}
		}, want: "nested"},
	} {
		t.Run(name, func(t *testing.T) {
			idp := NewFakeSAML(t)
			idp.Before = c.before
			idp.After = c.after
			if c.provider != nil {
				c.provider(idp)
			}
			metadata, posted := answer(t, idp)
			_, err := consumer.ReadResponse(metadata, posted, requestID, noon.Add(c.late))
			Contains(t, "the error", fmt.Sprint(err), c.want)
		})
	}
}

func TestEitherSignatureWillDo(t *testing.T) {
	for _, signs := range [][]string{{"Assertion"}, {"Response"}, {"Assertion", "Response"}} {
		idp := NewFakeSAML(t)
		idp.Signs = signs
		// A comment is not signed, and must not cut a name short.
		idp.After = func(r *etree.Element) {
			name := r.FindElement("//NameID")
			name.SetText("sam")
			name.CreateComment("")
			name.CreateText("-1")
		}
		metadata, posted := answer(t, idp)
		assertion, err := consumer.ReadResponse(metadata, posted, requestID, noon)
		Must(t, err)
		Equal(t, "the name", assertion.NameID, "sam-1")
		Equal(t, "the attributes", assertion.Attributes, idp.Attributes)
	}
}

func TestMetadataThatIsRefused(t *testing.T) {
	good := SAMLMetadata(0)
	for want, text := range map[string]string{
		"not the SAML metadata":          "<html>Sign in</html>",
		"2 entities":                     `<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata">` + good + good + `</EntitiesDescriptor>`,
		"describes no identity provider": strings.ReplaceAll(good, "IDPSSO", "SPSSO"),
		"no usable entityID":             strings.Replace(good, SAMLIssuer, "", 1),
		"by HTTP-Redirect":               strings.Replace(good, "HTTP-Redirect", "HTTP-POST", 1),
		"has 0 signing certificates":     strings.Replace(good, `"signing"`, `"encryption"`, 1),
		"has 21 signing certificates":    SAMLMetadata(make([]int, 21)...),
		"cannot be read":                 strings.Replace(good, "MII", "AAA", 1),
		"larger than":                    good + strings.Repeat(" ", 2<<20),
	} {
		_, err := samldoc.ReadMetadata(strings.NewReader(text))
		Contains(t, "the error", fmt.Sprint(err), want)
	}
}

// FuzzResponse holds that no splice in a signed response changes what is read from it.
func FuzzResponse(f *testing.F) {
	idp := NewFakeSAML(f)
	metadata, posted := answer(f, idp)
	signed, err := base64.StdEncoding.DecodeString(posted)
	Must(f, err)
	name := uint16(bytes.Index(signed, []byte("-1</NameID>")))
	f.Add(name, uint16(0), []byte("<!---->"))
	f.Add(name, uint16(2), []byte("<![CDATA[-1]]>"))
	f.Add(uint16(len(signed)-len("</Response>")), uint16(0), signed[bytes.Index(signed, []byte("<Assertion")):len(signed)-len("</Response>")])
	f.Fuzz(func(t *testing.T, at, cut uint16, insert []byte) {
		start := min(int(at), len(signed))
		document := slices.Concat(signed[:start], insert, signed[min(start+int(cut), len(signed)):])
		if assertion, err := consumer.ReadResponse(metadata, base64.StdEncoding.EncodeToString(document), requestID, noon); err == nil {
			Equal(t, "the name", assertion.NameID, idp.NameID)
			Equal(t, "the attributes", assertion.Attributes, idp.Attributes)
		}
	})
}

func FuzzMetadata(f *testing.F) {
	f.Add(SAMLMetadata(0, 1))
	f.Fuzz(func(t *testing.T, text string) {
		metadata, err := samldoc.ReadMetadata(strings.NewReader(text))
		if err != nil {
			return
		}
		address, err := consumer.LoginURL(metadata, samldoc.Request{ID: requestID}, noon)
		if err == nil && !strings.HasPrefix(address, "http") {
			t.Errorf("a browser would be sent to %q", address)
		}
	})
}
