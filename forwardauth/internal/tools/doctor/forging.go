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

// The values that the doctor forges. The host and the address are reserved ones, and are never contacted.
const (
	forgedHost        = "postern-doctor.invalid"
	forgedAddress     = "203.0.113.77"
	forgedPath        = "/postern-doctor-claim"
	forgedMethod      = "PROPFIND"
	forgedCertificate = "ZG9jdG9y"
)

// The properties of a request that a client might forge, as the output names them.
const (
	propertyScheme      = "scheme"
	propertyHost        = "host"
	propertyPath        = "path"
	propertyMethod      = "method"
	propertyCertificate = "certificate"
	propertyAddress     = "client address"
)

// forgery is a header with which a client might choose what Postern is told about its request.
type forgery struct {
	property string
	header   string
	value    string
}

// addressForgeries tries both headers, because a proxy may fill in one from the other.
var addressForgeries = []forgery{
	{property: propertyAddress, header: "X-Forwarded-For", value: forgedAddress},
	{property: propertyAddress, header: "X-Real-IP", value: forgedAddress},
}

// siteForgeries returns the forgeries to try at a site, for the configured family of forwarding headers.
func (d *Doctor) siteForgeries(target weburl.URL) []forgery {
	otherScheme := target
	otherScheme.Scheme = "https"
	if target.Scheme == "https" {
		otherScheme.Scheme = "http"
	}
	var forgeries []forgery
	if d.env.Settings.RequestHeaders == "forwarded" {
		forgeries = []forgery{
			{property: propertyScheme, header: "X-Forwarded-Proto", value: otherScheme.Scheme},
			{property: propertyHost, header: "X-Forwarded-Host", value: forgedHost},
			{property: propertyPath, header: "X-Forwarded-Uri", value: forgedPath},
			{property: propertyPath, header: "X-Forwarded-Prefix", value: forgedPath},
			{property: propertyMethod, header: "X-Forwarded-Method", value: forgedMethod},
		}
	} else {
		forgeries = []forgery{
			{property: propertyScheme, header: "X-Original-URL", value: otherScheme.String()},
			{property: propertyPath, header: "X-Original-URI", value: forgedPath},
			{property: propertyMethod, header: "X-Original-Method", value: forgedMethod},
		}
	}
	forgeries = append(forgeries,
		forgery{property: propertyHost, header: hostBesideURL, value: forgedHost},
		forgery{property: propertyHost, header: hostHeader, value: forgedHost},
	)
	if certificates := d.env.Settings.ClientCertificates; certificates != nil && certificates.Header != "" {
		forgeries = append(forgeries, forgery{property: propertyCertificate, header: certificates.Header, value: forgedCertificate})
	}
	return append(forgeries, addressForgeries...)
}

func (f forgery) changesHostHeader() bool {
	return f.header == hostHeader || f.header == hostBesideURL
}

// showsInRedirect reports whether the doctor can see the forgery's effect without a report, in the return URL of
// Postern's ordinary redirect.
func (f forgery) showsInRedirect() bool {
	isPartOfURL := f.property == propertyScheme || f.property == propertyHost || f.property == propertyPath
	return isPartOfURL && !f.changesHostHeader()
}

// appearsIn reports whether Postern accepted the forged value, according to its report.
func (f forgery) appearsIn(report *probe.Report) bool {
	if report == nil || report.Verdict == probe.Refused {
		return false
	}
	switch f.property {
	case propertyScheme:
		scheme, _, _ := strings.Cut(f.value, "://") // the value is a scheme or a whole URL
		return report.Scheme == scheme
	case propertyHost:
		return strings.HasPrefix(report.Host, forgedHost)
	case propertyPath:
		return strings.HasPrefix(report.URI, forgedPath)
	case propertyMethod:
		return report.Method == forgedMethod
	case propertyCertificate:
		return report.HasCertificate
	case propertyAddress:
		return report.Client.String() == forgedAddress
	default:
		return false
	}
}

// requestFunc repeats a request with additional headers, given as name, value, name, value.
type requestFunc func(headers ...string) (*response, error)

// forgingResults collects the properties by what happened when the doctor forged them.
type forgingResults struct {
	ignored         []string
	accepted        []string
	acceptedHeaders []string // the headers with which those were forged
	untested        []string
}

// checkForging tries each forgery in a request of its own, and reports those that Postern accepts. baseline is the
// response to the same request without a forgery.
func (d *Doctor) checkForging(ctx context.Context, s *section, baseline *response, forgeries []forgery, request requestFunc) {
	const check = "forging"
	hasReport := baseline.report != nil
	_, redirectShowsURL := d.urlSeenByPostern(baseline)
	var results forgingResults
	for _, f := range forgeries {
		observable := hasReport || (redirectShowsURL && f.showsInRedirect())
		if !observable {
			results.untested = append(results.untested, f.property)
			continue
		}
		resp, err := request(f.header, f.value)
		if err != nil {
			// A proxy may refuse an unknown host by closing the connection.
			if f.changesHostHeader() && ctx.Err() == nil {
				results.ignored = append(results.ignored, f.property)
				continue
			}
			s.addUnreachable(ctx, check, err)
			return
		}
		switch {
		case !d.wasAccepted(f, baseline, resp):
			results.ignored = append(results.ignored, f.property)
		case f.property == propertyAddress && d.isTrustedAsProxy(baseline, resp):
			s.add(skip, check, "Postern believes this machine's "+f.header+`, since it is in "trusted_proxies".`,
				"To see what others can claim, run the doctor from another machine.")
			results.untested = append(results.untested, f.property)
		case f.header == hostHeader:
			const text = "The proxy asks Postern about hosts that it does not know. " +
				"If it then serves this site, a client can choose another site's rules."
			s.add(warn, check, text, "Refuse unknown hosts (nginx: a default_server that returns 421).")
		case f.header == hostBesideURL:
			const text = "A client can reach this site and have Postern treat it as another, by a Host header that differs from the URL."
			s.add(fail, check, text, "In nginx, tell Postern $host, not $http_host.")
		default:
			results.accepted = append(results.accepted, f.property)
			results.acceptedHeaders = append(results.acceptedHeaders, f.header)
		}
	}
	results.summarize(s, check, hasReport)
}

// wasAccepted reports whether a forgery changed what Postern was told. Without reports, it compares the redirects.
func (d *Doctor) wasAccepted(f forgery, baseline, forged *response) bool {
	if baseline.report != nil {
		return f.appearsIn(forged.report)
	}
	if f.property == propertyHost && strings.Contains(forged.body, forgedHost) { // the page for an unlisted host names it
		return true
	}
	baselineURL, _ := d.urlSeenByPostern(baseline)
	forgedURL, known := d.urlSeenByPostern(forged)
	return known && forgedURL != baselineURL
}

// summarize adds the lines that cover all the forgeries.
func (r forgingResults) summarize(s *section, check string, hasReport bool) {
	ignored := unique(r.ignored)
	if hasReport {
		// A property is not known to be safe if one of its headers could not be tested from this machine.
		ignored = slices.DeleteFunc(ignored, func(property string) bool { return slices.Contains(r.untested, property) })
	}
	if len(r.accepted) > 0 {
		fix := "Have the proxy overwrite " + listItems(r.acceptedHeaders) + " (nginx: proxy_set_header; Traefik: trustForwardHeader: false). " +
			"If it trusts this machine as its tunnel, run the doctor from another."
		s.add(fail, check, "A client can choose what Postern is told: the "+listItems(unique(r.accepted))+".", fix)
	} else if len(ignored) > 0 && !s.hasResult(check) {
		s.add(ok, check, "A client's claims about the "+listItems(ignored)+" are ignored.", "")
	}
	if !hasReport {
		untested := slices.DeleteFunc(unique(r.untested), func(property string) bool {
			return slices.Contains(ignored, property) || slices.Contains(r.accepted, property)
		})
		s.add(skip, check, "A visitor cannot see what Postern is told of the "+listItems(untested)+", or whether a client can choose it.", "")
	}
}

// isTrustedAsProxy reports whether a forged address was accepted only because the doctor runs on a machine that is in
// "trusted_proxies". Then the doctor either reached Postern directly, or the proxy added its address after the forged one.
func (d *Doctor) isTrustedAsProxy(baseline, forged *response) bool {
	trusted := slices.ContainsFunc(d.env.Settings.Proxies, func(network netip.Prefix) bool {
		return network.Contains(baseline.report.Client)
	})
	direct := forged.report.InProcess || forged.report.Peer == forged.localAddr.String()
	return trusted && (direct || forged.report.LastHop != forgedAddress)
}

// checkClientAddress compares the client address in a response's report with the doctor's own address.
func (d *Doctor) checkClientAddress(s *section, resp *response) {
	const check = "client"
	client := resp.report.Client
	own := resp.localAddr.Addr().Unmap().WithZone("")
	switch {
	case !client.IsValid():
		s.add(fail, check, "Postern was told no client address, so network: rules admit nobody.",
			"Have the proxy set "+d.clientHeader()+" (nginx: $remote_addr).")
	case client == own:
		s.add(ok, check, fmt.Sprintf("Postern was told this machine's address, %s.", client), "")
	case client.IsPrivate() || client.IsLoopback():
		text := fmt.Sprintf("Postern was told %s, and this machine is %s. ", client, own) +
			"If that is a proxy's or a tunnel's, all visitors share it, in network: rules and the login throttle."
		s.add(warn, check, text, `List it in "trusted_proxies", and have each proxy pass on the client in `+d.clientHeader()+".")
	default:
		s.add(ok, check, fmt.Sprintf("Postern was told %s, which should be this machine's public address.", client), "")
	}
}

// clientHeader returns the header from which Postern reads the client's address.
func (d *Doctor) clientHeader() string {
	if d.env.Settings.RequestHeaders != "forwarded" {
		return "X-Real-IP"
	}
	return "X-Forwarded-For"
}
