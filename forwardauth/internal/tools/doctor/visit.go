package doctor

import (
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

	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
)

// maxResponseBytes limits how much of a response's headers, and of its body, the doctor reads.
const maxResponseBytes = 64 << 10

// Names that [Doctor.get] treats specially among its headers.
const (
	// hostHeader replaces the Host header.
	hostHeader = "Host"
	// hostBesideURL replaces the Host header, and puts the whole URL, with the real host, in the request line.
	hostBesideURL = "Host, beside the URL"
)

// newClient returns a client that does not follow redirects. It uses HTTP/1.1, in which a client can forge the most.
// It ignores any proxy in the environment, because Postern would then see that proxy as the client.
func newClient(connect string) *http.Client {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if connect != "" {
			address = connect
		}
		return outbound.Dial(ctx, network, address)
	}
	return &http.Client{
		Timeout:       outbound.Timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport:     &http.Transport{MaxResponseHeaderBytes: maxResponseBytes, DialContext: dial},
	}
}

// response is what came back from one request.
type response struct {
	status    int
	header    http.Header
	cookies   []*http.Cookie
	body      string
	location  *url.URL       // the resolved Location header; an empty URL if there is none
	localAddr netip.AddrPort // the doctor's end of the connection
	report    *probe.Report  // nil if Postern sent none
}

func (r *response) isRedirect() bool {
	return r.status/100 == 3 && r.location.Host != ""
}

// loginHostReport returns the report in the body of a response from [probe.Path], or nil if there is none.
func (r *response) loginHostReport() *probe.LoginHostReport {
	var report probe.LoginHostReport
	if err := json.Unmarshal([]byte(r.body), &report); err != nil {
		return nil
	}
	if report.ID == "" || report.Now == 0 {
		return nil
	}
	return &report
}

// get requests a URL as a browser without cookies would. The headers are given as name, value, name, value.
func (d *Doctor) get(ctx context.Context, target weburl.URL, headers ...string) (*response, error) {
	return d.send(ctx, target, "", headers)
}

// getWithProof is like get, but adds a proof if the doctor has the keys. Postern denies a request with a proof, so it
// reaches the application only if the proxy does not ask Postern.
func (d *Doctor) getWithProof(ctx context.Context, target weburl.URL, headers ...string) (*response, error) {
	if d.found.Prove == nil {
		return d.get(ctx, target, headers...)
	}
	proofID := token.Random()
	proof, err := d.found.Prove(proofID)
	if err != nil {
		return nil, err
	}
	resp, err := d.send(ctx, target, proofID, append([]string{probe.Header, proof}, headers...))
	if err != nil {
		return nil, err
	}
	if resp.report == nil && target != d.onLoginHost(probe.Path) {
		resp.report = d.fetchEarlierReport(ctx, proof)
	}
	return resp, nil
}

// fetchEarlierReport asks the login host for the report on a proof, in case the proxy passed on neither Location nor
// Set-Cookie. It returns nil if there is none.
func (d *Doctor) fetchEarlierReport(ctx context.Context, proof string) *probe.Report {
	resp, err := d.get(ctx, d.onLoginHost(probe.Path), probe.Header, proof)
	if err != nil {
		return nil
	}
	report := resp.loginHostReport()
	if report == nil {
		return nil
	}
	return report.Earlier
}

// send makes one request, and reads the report on the proof with the given id from its response.
func (d *Doctor) send(ctx context.Context, target weburl.URL, proofID string, headers []string) (*response, error) {
	resp := &response{location: &url.URL{}}
	trace := &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			resp.localAddr, _ = netip.ParseAddrPort(info.Conn.LocalAddr().String()) // a TCP address always parses
		},
	}
	request, err := http.NewRequestWithContext(httptrace.WithClientTrace(ctx, trace), http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, outbound.WithoutURL(err)
	}
	baseURL := *request.URL // setHeaders may change the URL
	setHeaders(request, headers)
	raw, err := d.client.Do(request)
	if err != nil {
		return nil, outbound.WithoutURL(err)
	}
	defer func() { _ = raw.Body.Close() }()

	resp.status = raw.StatusCode
	resp.header = raw.Header
	resp.cookies = raw.Cookies()
	resp.report = probe.Read(raw, proofID)
	if text := raw.Header.Get("Location"); text != "" {
		if location, err := baseURL.Parse(text); err == nil {
			resp.location = location
		}
	}
	if raw.StatusCode != http.StatusSwitchingProtocols {
		// A stream may never end, so whatever was read before a timeout is enough.
		body, _ := io.ReadAll(io.LimitReader(raw.Body, maxResponseBytes))
		resp.body = string(body)
	}
	return resp, nil
}

// setHeaders gives a request the headers of a browser's navigation, and then the given ones.
func setHeaders(request *http.Request, headers []string) {
	request.Header = http.Header{
		"Accept":         {"text/html"},
		"Sec-Fetch-Mode": {"navigate"},
		"User-Agent":     {"postern-doctor"},
	}
	for i := 0; i < len(headers); i += 2 {
		name := headers[i]
		value := headers[i+1]
		switch name {
		case hostBesideURL:
			request.Host = value
			request.URL.Opaque = "//" + request.URL.Host + pathOrRoot(request.URL.EscapedPath())
		case hostHeader:
			request.Host = value
		default:
			request.Header[name] = []string{value}
		}
	}
}

func pathOrRoot(path string) string {
	if path == "" {
		return "/"
	}
	return path
}

func (d *Doctor) onLoginHost(path string) weburl.URL {
	target := d.loginURL
	target.Path += path
	return target
}

// pointsToLogin reports whether the Location of a response is the login page.
func (d *Doctor) pointsToLogin(resp *response) bool {
	page, err := weburl.Parse(withoutQuery(resp.location))
	if err != nil {
		return false
	}
	return page == d.onLoginHost("/login")
}

func withoutQuery(location *url.URL) string {
	return location.Scheme + "://" + location.Host + location.Path
}

// addUnreachable adds a failure for a request that got no response.
func (s *section) addUnreachable(ctx context.Context, check string, err error) {
	if ctx.Err() != nil {
		s.add(fail, check, "The run was out of time.", "Give the doctor fewer URLs.")
		return
	}
	s.add(fail, check, "No answer: "+sentence(err), fixForConnectionError(err))
}

func fixForConnectionError(err error) string {
	_, isDNSError := errors.AsType[*net.DNSError](err)
	_, isCertificateError := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case isDNSError:
		return "Add the name to DNS, or give the doctor --connect HOST:PORT."
	case isCertificateError:
		return "Give the proxy a valid certificate for this name. For a private authority, name its file in SSL_CERT_FILE."
	case errors.Is(err, http.ErrSchemeMismatch):
		return "Serve it over https."
	default:
		return "Start the proxy. If it listens on another port, give the doctor the full URL, or --connect HOST:PORT."
	}
}
