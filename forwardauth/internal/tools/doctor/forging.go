package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/probe"
)

// What the doctor claims. Each is reserved, and never contacted.
const (
	strangeHost    = "postern-doctor.invalid"
	strangeAddress = "203.0.113.77"
	strangePath    = "/postern-doctor-claim"
	strangeMethod  = "PROPFIND"
	claimsAddress  = "client address"
)

// claim is a header by which a client might choose what Postern is told.
type claim struct {
	what, header, value string
	believed            func(*probe.Report) bool
	// shows says that Postern's ordinary redirect would give it away.
	shows bool
}

func believesAddress(r *probe.Report) bool { return r.Client.String() == strangeAddress }

// addressClaims has both headers, since a proxy may fill in one from the other.
var addressClaims = []claim{
	{
		what:     claimsAddress,
		header:   "X-Forwarded-For",
		value:    strangeAddress,
		believed: believesAddress,
		shows:    false,
	},
	{
		what:     claimsAddress,
		header:   "X-Real-IP",
		value:    strangeAddress,
		believed: believesAddress,
		shows:    false,
	},
}

func (d *Doctor) claims(target weburl.URL) []claim {
	other := target
	other.Scheme = "https"
	if target.Scheme == "https" {
		other.Scheme = "http"
	}
	scheme := func(r *probe.Report) bool { return r.Scheme == other.Scheme }
	host := func(r *probe.Report) bool { return strings.HasPrefix(r.Host, strangeHost) }
	path := func(r *probe.Report) bool { return strings.HasPrefix(r.URI, strangePath) }
	method := func(r *probe.Report) bool { return r.Method == strangeMethod }
	claims := []claim{
		{
			what:     "scheme",
			header:   "X-Forwarded-Proto",
			value:    other.Scheme,
			believed: scheme,
			shows:    true,
		},
		{
			what:     "host",
			header:   "X-Forwarded-Host",
			value:    strangeHost,
			believed: host,
			shows:    true,
		},
		{
			what:     "path",
			header:   "X-Forwarded-Uri",
			value:    strangePath,
			believed: path,
			shows:    true,
		},
		{
			what:     "path",
			header:   "X-Forwarded-Prefix",
			value:    strangePath,
			believed: path,
			shows:    true,
		},
		{
			what:     "method",
			header:   "X-Forwarded-Method",
			value:    strangeMethod,
			believed: method,
			shows:    false,
		},
	}
	if d.env.Settings.RequestHeaders != "forwarded" {
		claims = []claim{
			{
				what:     "scheme",
				header:   "X-Original-URL",
				value:    other.String(),
				believed: scheme,
				shows:    true,
			},
			{
				what:     "path",
				header:   "X-Original-URI",
				value:    strangePath,
				believed: path,
				shows:    true,
			},
			{
				what:     "method",
				header:   "X-Original-Method",
				value:    strangeMethod,
				believed: method,
				shows:    false,
			},
		}
	}
	claims = append(claims, claim{
		what:     "host",
		header:   hostBesideURL,
		value:    strangeHost,
		believed: host,
		shows:    false,
	}, claim{
		what:     "host",
		header:   hostHeader,
		value:    strangeHost,
		believed: host,
		shows:    false,
	})
	if c := d.env.Settings.ClientCertificates; c != nil && c.Header != "" {
		claims = append(claims, claim{
			what:     "certificate",
			header:   c.Header,
			value:    "ZG9jdG9y",
			believed: func(r *probe.Report) bool { return r.HasCertificate },
			shows:    false,
		})
	}
	return append(claims, addressClaims...)
}

// checkClient compares the address that Postern was told with the doctor's own.
func (d *Doctor) checkClient(s *section, a *answer) {
	const check = "client"
	client := a.report.Client
	own := a.from.Addr().Unmap().WithZone("")
	switch {
	case !client.IsValid():
		s.add(
			fail,
			check,
			"Postern was told no client address, so network: rules admit nobody.",
			"Have the proxy set "+d.clientHeader()+" (nginx: $remote_addr).",
		)
	case client == own:
		s.add(ok, check, fmt.Sprintf("Postern was told this machine's address, %s.", client), "")
	case client.IsPrivate() || client.IsLoopback():
		s.add(
			warn,
			check,
			fmt.Sprintf(
				"Postern was told %s, and this machine is %s. If that is a proxy's or a tunnel's, all visitors share it, in network: rules and the login throttle.",
				client,
				own,
			),
			`List it in "trusted_proxies", and have each proxy pass on the client in `+d.clientHeader()+".",
		)
	default:
		s.add(ok, check, fmt.Sprintf("Postern was told %s, which should be this machine's public address.", client), "")
	}
}

func (d *Doctor) clientHeader() string {
	if d.env.Settings.RequestHeaders != "forwarded" {
		return "X-Real-IP"
	}
	return "X-Forwarded-For"
}

// checkForging makes each claim in a request of its own, and sees whether Postern believes it.
func (d *Doctor) checkForging(
	ctx context.Context,
	s *section,
	plain *answer,
	claims []claim,
	ask func(headers ...string) (*answer, error),
) {
	const check = "forging"
	honest, shown := d.told(plain)
	var tried, forged, headers, untried []string
	for _, c := range claims {
		if plain.report == nil && (!shown || !c.shows) {
			untried = append(untried, c.what)
			continue
		}
		a, err := ask(c.header, c.value)
		if err != nil && (ctx.Err() != nil || c.header != hostHeader && c.header != hostBesideURL) { // a proxy may hang up on a strange host
			s.unreachable(ctx, check, err)
			return
		}
		believed := err == nil && a.report != nil && a.report.Verdict != probe.Refused && c.believed(a.report)
		if plain.report == nil {
			told, known := d.told(a)
			believed = known && told != honest || c.what == "host" && strings.Contains(a.body, strangeHost)
		}
		switch {
		case !believed:
			tried = append(tried, c.what)
		case c.what == claimsAddress && d.speaksAsProxy(plain, a):
			s.add(
				skip,
				check,
				"Postern believes this machine's "+c.header+`, since it is in "trusted_proxies".`,
				"To see what others can claim, run the doctor from another machine.",
			)
			untried = append(untried, c.what)
		case c.header == hostHeader:
			s.add(
				warn,
				check,
				"The proxy asks Postern about hosts that it does not know. If it then serves this site, a client can choose another site's rules.",
				"Refuse unknown hosts (nginx: a default_server that returns 421).",
			)
		case c.header == hostBesideURL:
			s.add(
				fail,
				check,
				"A client can reach this site and have Postern judge it as another, by a Host header that differs from the URL.",
				"In nginx, tell Postern $host, not $http_host.",
			)
		default:
			forged = append(forged, c.what)
			headers = append(headers, c.header)
		}
	}
	tried = slices.DeleteFunc(unique(tried), func(what string) bool { return slices.Contains(untried, what) && plain.report != nil })
	if len(forged) > 0 {
		s.add(
			fail,
			check,
			"A client can choose what Postern is told: the "+some(unique(forged))+".",
			"Have the proxy overwrite "+some(
				headers,
			)+" (nginx: proxy_set_header; Traefik: trustForwardHeader: false). If it trusts this machine as its tunnel, run the doctor from another.",
		)
	} else if len(tried) > 0 && !slices.ContainsFunc(s.lines, func(l line) bool { return l.check == check && l.level != skip }) {
		s.add(ok, check, "A client's claims about the "+some(tried)+" are ignored.", "")
	}
	if plain.report == nil {
		untried = slices.DeleteFunc(
			unique(untried),
			func(what string) bool { return slices.Contains(tried, what) || slices.Contains(forged, what) },
		)
		s.add(skip, check, "A visitor cannot see what Postern is told of the "+some(untried)+", or whether a client can choose it.", "")
	}
}

// speaksAsProxy reports that a claimed address counts only because the doctor runs
// on a trusted proxy's machine: it reached Postern directly, or was named after its claim.
func (d *Doctor) speaksAsProxy(plain, claimed *answer) bool {
	trusted := slices.ContainsFunc(d.env.Settings.Proxies, func(network netip.Prefix) bool { return network.Contains(plain.report.Client) })
	direct := claimed.report.InProcess || claimed.report.Peer == claimed.from.String()
	return trusted && (direct || claimed.report.LastHop != strangeAddress)
}

func unique(items []string) (kept []string) {
	for _, item := range items {
		if !slices.Contains(kept, item) {
			kept = append(kept, item)
		}
	}
	return kept
}
