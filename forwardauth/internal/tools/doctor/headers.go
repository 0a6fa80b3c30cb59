package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
)

// checkHeaders checks whether an identity header that a client sends reaches the application. Postern never sees the
// request from the proxy to the application, so the check needs a public page that echoes its request's headers.
func (c *siteCheck) checkHeaders(ctx context.Context) {
	const check = "headers"
	if c.baseline.report != nil && c.baseline.report.InProcess {
		c.add(ok, check, "Postern runs in the proxy, and removes a client's identity headers itself.", "")
		return
	}
	siteHeaders := c.siteHeaders()
	page, found := c.findEchoPage(ctx)
	if !found && len(siteHeaders) > 0 {
		text := "The doctor cannot see whether a client's own " + listItems(siteHeaders) + " reaches the application. " +
			"The proxy needs a line for each."
		c.add(skip, check, text, fixForHeader(siteHeaders[0]))
		return
	}
	if !found {
		c.add(skip, check, "The doctor cannot see whether a client's own Remote-User reaches the application.", fixForHeader("Remote-User"))
		return
	}

	names := slices.Concat(identity.HeaderNames[:], siteHeaders)
	for _, name := range slices.Clone(names) { // CGI reads both spellings as the same header
		names = append(names, strings.ReplaceAll(name, "-", "_"))
	}
	arrived, err := c.echoedHeaders(ctx, page, unique(append(names, "X-Postern-Token")))
	switch {
	case err != nil:
		c.addUnreachable(ctx, check, err)
	case len(arrived) > 0:
		c.add(fail, check, "A client's own "+listItems(arrived)+" reached the application at "+page.Path+".", fixForHeader(arrived[0]))
	default:
		c.add(ok, check, "A client's identity headers do not reach the application at "+page.Path+".", "")
	}
	c.checkUpgrade(ctx, page)
}

// findEchoPage returns the first public page that echoes a harmless header. Identity headers are sent to no other page,
// because an application that believed a forged name might create an account for it.
func (c *siteCheck) findEchoPage(ctx context.Context) (weburl.URL, bool) {
	for _, page := range c.publicPages {
		echoed, err := c.echoedHeaders(ctx, page, []string{"X-Postern-Doctor"})
		if err != nil {
			continue
		}
		if len(echoed) > 0 {
			return page, true
		}
	}
	return weburl.URL{}, false
}

// siteHeaders returns the names of the identity headers that the site configures beyond the standard ones.
func (c *siteCheck) siteHeaders() []string {
	if c.site == nil || c.site.Extra == nil {
		return nil
	}
	var names []string
	for _, header := range c.site.Extra.Headers {
		names = append(names, header.Name)
	}
	return names
}

// fixForHeader says how to make each proxy remove a client's copy of a header.
func fixForHeader(name string) string {
	const format = `In nginx, set it in every location ("proxy_set_header %s …"); ` +
		`in stock Caddy, keep "request_header -%[1]s", or a pattern for it, before forward_auth; ` +
		"in Traefik, match it in authResponseHeadersRegex."
	return fmt.Sprintf(format, strings.ReplaceAll(name, "_", "-"))
}

// echoedHeaders sends each header with a random value, and returns the names of those whose value appears in the page.
func (c *siteCheck) echoedHeaders(ctx context.Context, page weburl.URL, names []string) ([]string, error) {
	values := make([]string, len(names))
	var headers []string
	for i, name := range names {
		values[i] = "postern-doctor-" + token.Random()
		headers = append(headers, name, values[i])
	}
	resp, err := c.get(ctx, page, headers...)
	if err != nil {
		return nil, err
	}
	var echoed []string
	for i, name := range names {
		if strings.Contains(resp.body, values[i]) {
			echoed = append(echoed, name)
		}
	}
	return echoed, nil
}

// checkUpgrade checks whether a request to upgrade to h2c reaches the application. It names a version of h2c that no
// server supports, so that no tunnel is really opened.
func (c *siteCheck) checkUpgrade(ctx context.Context, page weburl.URL) {
	const check = "upgrade"
	version := token.Random()
	resp, err := c.get(ctx, page, "Connection", "Upgrade", "Upgrade", "h2c/"+version)
	switch {
	case err != nil:
		c.addUnreachable(ctx, check, err)
	case strings.Contains(strings.ToUpper(resp.body), version):
		c.add(fail, check, "An upgrade to h2c reaches the application, and would open a tunnel that nothing checks.",
			"Let only WebSockets upgrade: the Upgrade maps in nginx, @not_websocket in stock Caddy, !HeaderRegexp in Traefik.")
	default:
		c.add(ok, check, "An upgrade to h2c does not reach the application.", "")
	}
}
