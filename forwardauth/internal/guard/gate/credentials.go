package gate

import (
	"context"
	"errors"
	"strings"

	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

// TokenParameter carries a token on sites with query_token.
const TokenParameter = "postern_token"

// maxCookiesTried bounds the signatures that one request can make us check.
const maxCookiesTried = 4

// identify tries each credential in order and stops at the first that counts.
// Its error means that it cannot tell.
func (g *Gate) identify(ctx context.Context, v *visit) error {
	var failure error
	domain := g.env.Settings.CookieDomain(v.host)
	settled := func(channel identity.Channel, value string) bool {
		if value == "" {
			return false
		}
		caller, err := g.callers.Resolve(ctx, channel, value, v.now)
		if err == nil {
			if err = caller.GoodFor(v.site, v.host, domain, v.Client); err == nil {
				v.caller = caller
				return true
			}
		} else if !identity.IsRefused(err) {
			failure = err
			return true
		}
		if v.ignored == nil && !errors.Is(err, identity.ErrNotOurs) {
			v.ignored = err
		}
		return false
	}

	// Under a cookie domain, only its cookie is ever renewed; an older host-only
	// one must not stand in its way.
	name := g.cookies.Site.Name
	tried := 0
	if domain != "" {
		name = g.cookies.Shared.Name
	}
	for found, value := range cookie.All(v.Header) {
		if found != name {
			continue
		}
		if settled(identity.InCookie, value) {
			return failure
		}
		tried++
		if tried == maxCookiesTried {
			break
		}
	}
	if v.isMCP() && settled(identity.AsMCPToken, identity.Bearer(v.Header.Get("Authorization"))) {
		return failure
	}
	for _, value := range identity.Tokens(v.Header) {
		if settled(identity.AsToken, value) {
			return failure
		}
	}
	if settled(identity.AsToken, identity.BasicToken(v.Header.Get("Authorization"))) {
		return failure
	}
	if v.site != nil && v.site.QueryToken {
		if _, value, _ := cutParameter(v.URI, TokenParameter); settled(identity.AsToken, value) {
			return failure
		}
	}
	if g.env.Settings.ClientCertificates != nil {
		settled(identity.AsCertificate, string(v.Certificate))
	}
	return failure
}

// wantsBasic spares a browser the challenge, at which it would open a password box
// over the page.
func (v *visit) wantsBasic() bool {
	return v.site != nil && v.site.Basic && v.Header.Get("Sec-Fetch-Mode") == ""
}

// cutParameter removes every use of a query parameter, leaves all else byte for
// byte, and returns the last value.
func cutParameter(uri, name string) (rest, value string, found bool) {
	path, query, _ := strings.Cut(uri, "?")
	if !strings.Contains(query, name) {
		return uri, "", false
	}
	var kept []string
	for pair := range strings.SplitSeq(query, "&") {
		if after, is := strings.CutPrefix(pair, name+"="); is {
			value = after
			found = true
		} else {
			kept = append(kept, pair)
		}
	}
	if len(kept) == 0 {
		return path, value, found
	}
	return path + "?" + strings.Join(kept, "&"), value, found
}
