package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
)

const maxBody = 64 << 10

// Besides headers, a visit takes these names.
const (
	hostHeader = "Host"
	// hostBesideURL sends a Host header beside a request line that holds the whole URL.
	hostBesideURL = "Host, beside the URL"
)

// newClient speaks HTTP/1.1, in which a client can claim the most. It takes no
// proxy from the environment, since that would be the client that Postern sees.
func newClient(connect string) *http.Client {
	return &http.Client{
		Timeout:       outbound.Timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			MaxResponseHeaderBytes: maxBody,
			DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				return outbound.Dial(ctx, network, cmp.Or(connect, address))
			},
		},
	}
}

// answer is what came back from one request.
type answer struct {
	status   int
	header   http.Header
	cookies  []*http.Cookie
	body     string
	location *url.URL       // empty if there is none
	from     netip.AddrPort // our end of the connection
	report   *probe.Report  // nil if Postern sent none
}

func (a *answer) redirects() bool { return a.status/100 == 3 && a.location.Host != "" }

// visit navigates to a URL with no cookie. Headers come as name, value, name, value.
func (d *Doctor) visit(ctx context.Context, target weburl.URL, headers ...string) (*answer, error) {
	return d.send(ctx, target, "", headers)
}

func (d *Doctor) send(ctx context.Context, target weburl.URL, id string, headers []string) (*answer, error) {
	a := &answer{location: &url.URL{}}
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		a.from, _ = netip.ParseAddrPort(info.Conn.LocalAddr().String()) // TCP always has one
	}})
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, outbound.WithoutURL(err)
	}
	base := *request.URL
	request.Header = http.Header{"Accept": {"text/html"}, "Sec-Fetch-Mode": {"navigate"}, "User-Agent": {"postern-doctor"}}
	for i := 0; i < len(headers); i += 2 {
		name := headers[i]
		value := headers[i+1]
		switch name {
		case hostBesideURL:
			request.Host, request.URL.Opaque = value, "//"+request.URL.Host+cmp.Or(request.URL.EscapedPath(), "/")
		case hostHeader:
			request.Host = value
		default:
			request.Header[name] = []string{value}
		}
	}
	response, err := d.client.Do(request)
	if err != nil {
		return nil, outbound.WithoutURL(err)
	}
	defer func() { _ = response.Body.Close() }()
	a.status = response.StatusCode
	a.header = response.Header
	a.cookies = response.Cookies()
	a.report = probe.Read(response, id)
	if text := response.Header.Get("Location"); text != "" {
		if location, err := base.Parse(text); err == nil {
			a.location = location
		}
	}
	if response.StatusCode != http.StatusSwitchingProtocols {
		body, _ := io.ReadAll(io.LimitReader(response.Body, maxBody)) // a stream may never end, and its start will do
		a.body = string(body)
	}
	return a, nil
}

// ask is visit with a proof, if the doctor has the keys. Wherever Postern is asked,
// the request goes no further.
func (d *Doctor) ask(ctx context.Context, target weburl.URL, headers ...string) (*answer, error) {
	if d.found.Prove == nil {
		return d.visit(ctx, target, headers...)
	}
	id := token.Random()
	proof, err := d.found.Prove(id)
	if err != nil {
		return nil, err
	}
	a, err := d.send(ctx, target, id, append([]string{probe.Header, proof}, headers...))
	if err != nil || a.report != nil || d.isGreeting(target) {
		return a, err
	}
	// The proxy may have passed on neither Location nor Set-Cookie.
	if recalled, err := d.visit(ctx, d.onLoginHost(probe.Path), probe.Header, proof); err == nil {
		if greeting := recalled.greeting(); greeting != nil {
			a.report = greeting.Earlier
		}
	}
	return a, nil
}

func (d *Doctor) onLoginHost(path string) weburl.URL {
	target := d.login
	target.Path += path
	return target
}

func (d *Doctor) isGreeting(target weburl.URL) bool { return target == d.onLoginHost(probe.Path) }

func (a *answer) greeting() *probe.LoginHostReport {
	var greeting probe.LoginHostReport
	if json.Unmarshal([]byte(a.body), &greeting) != nil || greeting.ID == "" || greeting.Now == 0 {
		return nil
	}
	return &greeting
}

// toLogin reports whether an answer points at the login page.
func (d *Doctor) toLogin(a *answer) bool {
	page, err := weburl.Parse(a.location.Scheme + "://" + a.location.Host + a.location.Path)
	return err == nil && page == d.onLoginHost("/login")
}

// unreachable says why a request got no answer.
func (s *section) unreachable(ctx context.Context, check string, err error) {
	fix := "Start the proxy. If it listens on another port, give the doctor the full URL, or --connect HOST:PORT."
	if _, is := errors.AsType[*net.DNSError](err); is {
		fix = "Add the name to DNS, or give the doctor --connect HOST:PORT."
	} else if _, is := errors.AsType[*tls.CertificateVerificationError](err); is {
		fix = "Give the proxy a valid certificate for this name. For a private authority, name its file in SSL_CERT_FILE."
	} else if strings.Contains(err.Error(), "HTTP response to HTTPS") {
		fix = "Serve it over https."
	}
	if ctx.Err() != nil {
		s.add(fail, check, "The run was out of time.", "Give the doctor fewer URLs.")
		return
	}
	s.add(fail, check, "No answer: "+sentence(err), fix)
}
