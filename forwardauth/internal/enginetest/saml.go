package enginetest

import (
	"bytes"
	"compress/flate"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"html"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// SAMLIssuer is a [FakeSAML]'s entity id.
const SAMLIssuer = "https://idp.campus.test/saml"

type samlKey struct {
	private     *rsa.PrivateKey
	certificate []byte
}

// samlKeys are two, whose certificates ended long ago, as those of many providers have.
var samlKeys = sync.OnceValue(func() (keys [2]samlKey) {
	for i := range keys {
		private, err := rsa.GenerateKey(rand.Reader, 2048)
		if err != nil {
			panic(err)
		}
		fields := &x509.Certificate{NotBefore: time.Unix(0, 0), NotAfter: time.Unix(1, 0)}
		certificate, err := x509.CreateCertificate(rand.Reader, fields, fields, private.Public(), private)
		if err != nil {
			panic(err)
		}
		keys[i] = samlKey{private: private, certificate: certificate}
	}
	return keys
})

// FakeSAML is a SAML identity provider that signs whatever a test has it say.
type FakeSAML struct {
	t testing.TB
	// URL serves the metadata.
	URL string

	NameID     string
	Attributes map[string][]string
	// Key is 0 or 1, and signs the elements named in Signs with Method.
	Key    int
	Signs  []string
	Method string
	// Before and After change a response, before and after it is signed.
	Before, After func(response *etree.Element)
	// Asked is the last request.
	Asked saml.AuthnRequest

	mutex     sync.Mutex
	published string
	fetches   int
}

func NewFakeSAML(t testing.TB) *FakeSAML {
	idp := &FakeSAML{
		t: t, NameID: "sam-1", Signs: []string{"Assertion"}, Method: dsig.RSASHA256SignatureMethod, published: SAMLMetadata(0),
		Attributes: map[string][]string{"mail": {"sam@example.com"}, "groups": {"staff"}},
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		idp.mutex.Lock()
		defer idp.mutex.Unlock()
		idp.fetches++
		if idp.published == "" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = w.Write([]byte(idp.published))
	}))
	t.Cleanup(server.Close)
	idp.URL = server.URL
	return idp
}

// SAMLMetadata is that of a FakeSAML with some of its keys.
func SAMLMetadata(keys ...int) string {
	var descriptors strings.Builder
	for _, key := range keys {
		fmt.Fprintf(&descriptors, `<KeyDescriptor use="signing"><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>
			%s
			</X509Certificate></X509Data></KeyInfo></KeyDescriptor>`, base64.StdEncoding.EncodeToString(samlKeys()[key].certificate))
	}
	return `<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="` + SAMLIssuer + `">
		<IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">` + descriptors.String() + `
		<SingleSignOnService Binding="` + saml.HTTPRedirectBinding + `" Location="https://idp.campus.test/sso?tenant=1"/>
		</IDPSSODescriptor></EntityDescriptor>`
}

// Publish replaces the metadata. With none, its address is down.
func (idp *FakeSAML) Publish(metadata string) {
	idp.mutex.Lock()
	defer idp.mutex.Unlock()
	idp.published = metadata
}

// Fetches counts the requests for the metadata.
func (idp *FakeSAML) Fetches() int {
	idp.mutex.Lock()
	defer idp.mutex.Unlock()
	return idp.fetches
}

// As adds it to a config, as a provider that admits anyone and whose emails are trusted.
func (idp *FakeSAML) As(name string, changes ...func(*forwardauth.Provider)) Tweak {
	provider := forwardauth.Provider{Name: name, Type: "saml", Metadata: idp.URL, Allow: []string{"anyone"}, TrustEmail: true}
	for _, change := range changes {
		change(&provider)
	}
	return func(c *forwardauth.Config) { c.Providers = append(slices.Clone(c.Providers), provider) }
}

// SignIn takes a browser through a whole login, and returns the page at the end.
func (idp *FakeSAML) SignIn(b *Browser, provider string) *Answer {
	b.Helper()
	return b.PostSAML(provider, idp.Begin(b, "/login/"+provider)).Follow()
}

// Begin starts a login at an address, and returns what the provider would have the browser post.
func (idp *FakeSAML) Begin(b *Browser, address string) url.Values {
	b.Helper()
	return idp.Respond(b.Step(address).Expect(http.StatusSeeOther).Location(), b.Now())
}

// PostSAML posts as a provider's page does: from another site, and so without cookies.
func (b *Browser) PostSAML(provider string, fields url.Values) *Answer {
	b.Helper()
	answer := b.World.Browser().Post("/auth/"+provider, fields, "Sec-Fetch-Site", "cross-site", "Origin", "https://idp.campus.test")
	answer.Browser = b
	if answer.StatusCode == http.StatusOK {
		return answer.Press("Continue")
	}
	return answer
}

// Respond answers the request in an address.
func (idp *FakeSAML) Respond(address string, now time.Time) url.Values {
	idp.t.Helper()
	parsed, err := url.Parse(address)
	Must(idp.t, err)
	deflated, err := base64.StdEncoding.DecodeString(parsed.Query().Get("SAMLRequest"))
	idp.Asked = saml.AuthnRequest{}
	Must(idp.t, err, xml.NewDecoder(flate.NewReader(bytes.NewReader(deflated))).Decode(&idp.Asked))

	document := etree.NewDocument()
	Must(idp.t, document.ReadFromString(idp.response(now.UTC())))
	if idp.Before != nil {
		idp.Before(document.Root())
	}
	for _, name := range idp.Signs {
		idp.sign(document.FindElement("//" + name))
	}
	if idp.After != nil {
		idp.After(document.Root())
	}
	written, err := document.WriteToBytes()
	Must(idp.t, err)
	return Form("SAMLResponse", base64.StdEncoding.EncodeToString(written), "RelayState", parsed.Query().Get("RelayState"))
}

func (idp *FakeSAML) response(now time.Time) string {
	var attributes strings.Builder
	for _, name := range slices.Sorted(maps.Keys(idp.Attributes)) {
		fmt.Fprintf(&attributes, `<Attribute Name="%s">`, html.EscapeString(name))
		for _, value := range idp.Attributes[name] {
			fmt.Fprintf(&attributes, `<AttributeValue>%s</AttributeValue>`, html.EscapeString(value))
		}
		attributes.WriteString(`</Attribute>`)
	}
	return strings.NewReplacer(
		"$SAML", "urn:oasis:names:tc:SAML:2.0", "$ISSUER", SAMLIssuer, "$ID", token.Random(), "$NAME", html.EscapeString(idp.NameID),
		"$NOW", now.Format(time.RFC3339), "$END", now.Add(5*time.Minute).Format(time.RFC3339), "$ATTRIBUTES", attributes.String(),
		"$REQUEST", idp.Asked.ID, "$URL", idp.Asked.AssertionConsumerServiceURL, "$AUDIENCE", idp.Asked.Issuer.Value,
	).Replace(`<Response xmlns="$SAML:protocol" ID="r$ID" Version="2.0" IssueInstant="$NOW" Destination="$URL" InResponseTo="$REQUEST">
		<Issuer xmlns="$SAML:assertion">$ISSUER</Issuer>
		<Status><StatusCode Value="$SAML:status:Success"/></Status>
		<Assertion xmlns="$SAML:assertion" ID="a$ID" Version="2.0" IssueInstant="$NOW">
			<Issuer>$ISSUER</Issuer>
			<Subject>
				<NameID Format="$SAML:nameid-format:persistent">$NAME</NameID>
				<SubjectConfirmation Method="$SAML:cm:bearer">
					<SubjectConfirmationData NotOnOrAfter="$END" Recipient="$URL" InResponseTo="$REQUEST"/>
				</SubjectConfirmation>
			</Subject>
			<Conditions NotBefore="$NOW" NotOnOrAfter="$END"><AudienceRestriction><Audience>$AUDIENCE</Audience></AudienceRestriction></Conditions>
			<AuthnStatement AuthnInstant="$NOW">
				<AuthnContext><AuthnContextClassRef>$SAML:ac:classes:Password</AuthnContextClassRef></AuthnContext>
			</AuthnStatement>
			<AttributeStatement>$ATTRIBUTES</AttributeStatement>
		</Assertion>
	</Response>`)
}

func (idp *FakeSAML) sign(element *etree.Element) {
	key := samlKeys()[idp.Key]
	signer, err := dsig.NewSigningContext(key.private, [][]byte{key.certificate})
	Must(idp.t, err, signer.SetSignatureMethod(idp.Method))
	signer.Canonicalizer = dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList("")
	signature, err := signer.ConstructSignature(element.Copy(), true)
	Must(idp.t, err)
	element.InsertChildAt(element.SelectElement("Issuer").Index()+1, signature)
}
