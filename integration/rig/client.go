package rig

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"time"
)

// Password is every test user's.
const Password = "correct horse battery"

// Dial reaches any host name on loopback.
func Dial(ctx context.Context, network, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, network, "127.0.0.1"+Port(address))
}

// AnyCertificate accepts the rig's self-signed certificates.
func AnyCertificate() *tls.Config { return &tls.Config{InsecureSkipVerify: true} }

// Client keeps cookies, and follows redirects only when asked.
type Client struct {
	*http.Client
	rig *Rig
}

// Client returns a client with no cookies.
func (r *Rig) Client() *Client {
	jar, err := cookiejar.New(nil)
	r.Must(err)
	transport := &http.Transport{DialContext: Dial, TLSClientConfig: AnyCertificate()}
	r.Cleanup(transport.CloseIdleConnections)
	return &Client{rig: r, Client: &http.Client{
		Jar: jar, Transport: transport, Timeout: time.Minute,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// ClientAt is Client, connecting from another loopback address.
func (r *Rig) ClientAt(address string) *Client {
	client := r.Client()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}
	client.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, to string) (net.Conn, error) {
		return dialer.DialContext(ctx, network, "127.0.0.1"+Port(to))
	}
	return client
}

// Answer is a response, read whole.
type Answer struct {
	Status int
	Header http.Header
	URL    string
	Body   string
}

// Try makes one request. Headers come as name, value, name, value, and are sent as spelt.
func (c *Client) Try(method, address, body string, headers ...string) (Answer, error) {
	request, err := http.NewRequest(method, address, strings.NewReader(body))
	if err != nil {
		return Answer{}, err
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header[headers[i]] = append(request.Header[headers[i]], headers[i+1])
	}
	response, err := c.Do(request)
	if err != nil {
		return Answer{}, err
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	return Answer{response.StatusCode, response.Header, address, string(data)}, err
}

// Send is Try that stops at an error.
func (c *Client) Send(method, address, body string, headers ...string) Answer {
	c.rig.Helper()
	answer, err := c.Try(method, address, body, headers...)
	c.rig.Must(err)
	return answer
}

// Step navigates, and follows no redirect.
func (c *Client) Step(address string) Answer {
	c.rig.Helper()
	return c.Send(http.MethodGet, address, "", "Accept", "text/html")
}

// Follow follows redirects as a browser does.
func (c *Client) Follow(answer Answer) Answer {
	c.rig.Helper()
	for hops := 0; answer.Status/100 == 3; hops++ {
		if hops == 20 {
			c.rig.Fatalf("too many redirects, at %s", answer.URL)
		}
		answer = c.Step(answer.Header.Get("Location"))
	}
	return answer
}

// Open navigates, and follows redirects.
func (c *Client) Open(address string) Answer {
	c.rig.Helper()
	return c.Follow(c.Step(address))
}

// SignIn posts a user's password to a login page.
func (c *Client) SignIn(page Answer, user string) Answer {
	c.rig.Helper()
	fields := url.Values{"username": {user}, "password": {Password}}
	return c.Follow(c.Send(http.MethodPost, page.URL, fields.Encode(), "Content-Type", "application/x-www-form-urlencoded"))
}

// Cookies returns the Cookie header for an address.
func (c *Client) Cookies(address string) string {
	parsed, err := url.Parse(address)
	c.rig.Must(err)
	var pairs []string
	for _, cookie := range c.Jar.Cookies(parsed) {
		pairs = append(pairs, cookie.Name+"="+cookie.Value)
	}
	return strings.Join(pairs, "; ")
}
