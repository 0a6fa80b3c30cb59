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

// checkHeaders asks whether a client's copy of an identity header reaches the
// application. Postern never sees that hop, so it takes a page that shows its request.
func (e *examination) checkHeaders(ctx context.Context) {
	const check = "headers"
	if e.first.report != nil && e.first.report.InProcess {
		e.add(ok, check, "Postern runs in the proxy, and removes a client's identity headers itself.", "")
		return
	}
	own := e.ownHeaders()
	for _, page := range e.public {
		// An application that believed a claimed name might make an account of it. So
		// only a page that repeats a harmless header is sent any.
		if shown, err := e.echoed(ctx, page, []string{"X-Postern-Doctor"}); err != nil || len(shown) == 0 {
			continue
		}
		names := slices.Concat(identity.HeaderNames[:], own)
		for _, name := range slices.Clone(names) { // CGI reads both spellings as one
			names = append(names, strings.ReplaceAll(name, "-", "_"))
		}
		arrived, err := e.echoed(ctx, page, unique(append(names, "X-Postern-Token")))
		switch {
		case err != nil:
			e.unreachable(ctx, check, err)
		case len(arrived) > 0:
			e.add(fail, check, "A client's own "+some(arrived)+" reached the application at "+page.Path+".", linesFor(arrived[0]))
		default:
			e.add(ok, check, "A client's identity headers do not reach the application at "+page.Path+".", "")
		}
		e.checkUpgrade(ctx, page)
		return
	}
	if len(own) > 0 {
		e.add(
			skip,
			check,
			"The doctor cannot see whether a client's own "+some(own)+" reaches the application. The proxy needs a line for each.",
			linesFor(own[0]),
		)
		return
	}
	e.add(skip, check, "The doctor cannot see whether a client's own Remote-User reaches the application.", linesFor("Remote-User"))
}

// ownHeaders lists the identity headers that the site has beyond every site's.
func (e *examination) ownHeaders() (names []string) {
	if e.site != nil && e.site.Extra != nil {
		for _, header := range e.site.Extra.Headers {
			names = append(names, header.Name)
		}
	}
	return names
}

func linesFor(name string) string {
	name = strings.ReplaceAll(name, "_", "-")
	return fmt.Sprintf(
		`In nginx, set it in every location ("proxy_set_header %s …"); in stock Caddy, keep "request_header -%[1]s", or a pattern for it, before forward_auth; `+
			"in Traefik, match it in authResponseHeadersRegex.",
		name,
	)
}

// echoed sends each header with a value of its own, and returns those whose value is in the page.
func (e *examination) echoed(ctx context.Context, page weburl.URL, names []string) (shown []string, err error) {
	var headers []string
	for _, name := range names {
		headers = append(headers, name, "postern-doctor-"+token.Random())
	}
	a, err := e.visit(ctx, page, headers...)
	for i := 0; err == nil && i < len(headers); i += 2 {
		if strings.Contains(a.body, headers[i+1]) {
			shown = append(shown, headers[i])
		}
	}
	return shown, err
}

// checkUpgrade names a version of h2c that no server speaks, so that no tunnel opens.
func (e *examination) checkUpgrade(ctx context.Context, page weburl.URL) {
	const check = "upgrade"
	version := token.Random()
	a, err := e.visit(ctx, page, "Connection", "Upgrade", "Upgrade", "h2c/"+version)
	switch {
	case err != nil:
		e.unreachable(ctx, check, err)
	case strings.Contains(strings.ToUpper(a.body), version):
		e.add(fail, check, "An upgrade to h2c reaches the application, and would open a tunnel that nothing judges.",
			"Let only WebSockets upgrade: the Upgrade maps in nginx, @not_websocket in stock Caddy, !HeaderRegexp in Traefik.")
	default:
		e.add(ok, check, "An upgrade to h2c does not reach the application.", "")
	}
}
