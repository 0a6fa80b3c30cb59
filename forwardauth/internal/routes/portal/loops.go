package portal

import (
	"net"
	"net/http"
	"strings"

	"go.uber.org/zap"
	"golang.org/x/net/publicsuffix"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// What the pages that end a loop say.

// loopCauses explains a redirect loop, by the reason that the gate gave for refusing the cookie.
var loopCauses = map[string]string{
	gate.WhyAddress: "Your address differs between requests, and session.bind_ip ties the cookie to one. " +
		"The login host and the site must see the same address: check trusted_proxies, and IPv4 against IPv6.",
	gate.WhyKey:     `The site does not know the key that signed its cookie. Give its verifier a new file from "postern key export".`,
	gate.WhyExpired: "The site finds its new cookie expired. The clocks of the two servers differ.",
	gate.WhyRefused: `The site refuses its new cookie. Both must have the same "url", "cookie_domains" and store. ` +
		"Or it still gets an old one, because its proxy does not pass on the Set-Cookie header of Postern's answer.",
}

// loopCause explains a redirect loop. If the gate gave no known reason, it never received the cookie.
func loopCause(why string) string {
	if cause, known := loopCauses[why]; known {
		return cause
	}
	return cookieLost
}

const cookieLost = "The site's cookie never comes back. Either this browser blocks cookies for it, " +
	"or its proxy does not pass on the Set-Cookie header of Postern's answer.\n\n" +
	"In nginx and Nginx Proxy Manager, beside auth_request:\n" + keepCookie + "and in the location that redirects:\n" + sendCookie

const (
	keepCookie = "auth_request_set $postern_cookie $upstream_http_set_cookie;\n"
	sendCookie = "add_header Set-Cookie $postern_cookie always;\n"
)

const twoHostsAdvice = "If the proxy is ingress-nginx with auth-method, set this in Postern's config:\nrequest_headers: original_url"

const domainCookieUnseen = "If you only opened it in many tabs at once, reload in a few seconds. " +
	"Otherwise the site does not get or does not accept the domain cookie: this browser blocks cookies for it, " +
	"its proxy keeps the Cookie header from Postern, or the application itself redirects here. " +
	"Postern can tell which if the proxy passes on the Location header of its answer.\n\n"

// locationAdvice tells the operator how to make a proxy pass on the gate's Location header.
func locationAdvice(loginURL string) string {
	return "In nginx, and in the Advanced tab of Nginx Proxy Manager, beside auth_request:\n" +
		"auth_request_set $postern_location $upstream_http_location;\n" + keepCookie +
		"and in the location that error_page 401 names, in place of the redirect:\n" + sendCookie + "return 302 $postern_location;\n\n" +
		"In ingress-nginx, with Location first in its list:\n" +
		"nginx.ingress.kubernetes.io/auth-response-headers: " +
		"Location,Remote-User,Remote-Email,Remote-Name,Remote-Groups,Remote-Roles,Remote-Expiry,Remote-Assertion\n" +
		"nginx.ingress.kubernetes.io/auth-signin: " + loginURL + "/login?rd=" + gate.RelayParameter + ":$authHeader0\n\n" + twoHostsAdvice
}

func errRedirectLoop(host, cause string) error {
	return refusal.New(http.StatusBadRequest, "You are signed in, but %s keeps sending you back here.\n\n%s", host, cause)
}

func (p *Portal) errLocationLost(host string) error {
	cause := "Its proxy redirects here by itself, and does not pass on the Location header of Postern's answer. " +
		"Without that, Postern cannot tell that the browser there is this one.\n\n"
	if domain := commonDomain(host, p.env.Settings.Host); domain != "" {
		cause += "If you trust every host under " + domain + ", one line in Postern's config fixes it:\n" +
			"cookie_domains: [" + domain + "]\n\nOr change the proxy. "
	}
	return errRedirectLoop(host, cause+locationAdvice(p.env.Settings.URL))
}

// commonDomain returns the narrowest domain that contains both hosts and is not a public suffix, or "" if there is none.
func commonDomain(host, other string) string {
	if net.ParseIP(host) != nil {
		return ""
	}
	domain := host
	for strings.Contains(domain, ".") {
		suffix, _ := publicsuffix.PublicSuffix(domain)
		if suffix != domain && policy.InDomain(other, domain) {
			return domain
		}
		_, domain, _ = strings.Cut(domain, ".")
	}
	return ""
}

// showDenied shows the denial page on behalf of a site whose proxy redirects denied users to the login page.
func (p *Portal) showDenied(v *web.Visit, to *destination, verdict policy.Verdict) error {
	denied := page.Denied{
		ID:     page.NewID(),
		User:   v.Login.User.Name,
		Place:  to.Name,
		URL:    gate.Shorten(to.target, gate.FitsEscaped),
		MayAsk: verdict.Reason == policy.ReasonNoMatch,
	}
	p.env.Log.Info("request denied", zap.String("id", denied.ID), zap.String("host", to.Name), zap.String("user", denied.User),
		zap.String("reason", verdict.Reason), zap.String("rule", verdict.Rule))
	denied.Write(v.W, p.env, v.Language())
	return nil
}
