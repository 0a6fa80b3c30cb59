package gate

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/wire/cookie"
)

// TokenParameter is the query parameter that carries a token on sites that set query_token.
const TokenParameter = "postern_token"

// maxCookiesTried limits the number of cookie signatures that one request can make the gate verify.
const maxCookiesTried = 4

// authenticate tries the request's credentials in order, and sets req.caller from the first one that is valid for the
// site: a cookie, then a token, then a client certificate. A request without a valid credential is anonymous, which is
// no error. An error means that a credential could not be checked.
func (g *Gate) authenticate(ctx context.Context, req *guardedRequest) error {
	cookieDomain := g.env.Settings.CookieDomain(req.host)
	if err := g.tryCookies(ctx, req, cookieDomain); err != nil {
		return err
	}
	if req.caller != nil {
		return nil
	}
	if err := g.tryTokens(ctx, req, cookieDomain); err != nil {
		return err
	}
	if req.caller != nil || g.env.Settings.ClientCertificates == nil {
		return nil
	}
	return g.tryCredential(ctx, req, cookieDomain, identity.AsCertificate, string(req.Certificate))
}

// tryCookies tries the request's site cookies until one is valid.
func (g *Gate) tryCookies(ctx context.Context, req *guardedRequest, cookieDomain string) error {
	// Under a cookie domain, only the domain cookie is ever renewed. An older host-only cookie must not take precedence.
	wanted := g.cookies.Site.Name
	if cookieDomain != "" {
		wanted = g.cookies.Shared.Name
	}
	tried := 0
	for name, value := range cookie.All(req.Header) {
		if name != wanted {
			continue
		}
		if err := g.tryCredential(ctx, req, cookieDomain, identity.InCookie, value); err != nil {
			return err
		}
		tried++
		if req.caller != nil || tried == maxCookiesTried {
			break
		}
	}
	return nil
}

// tryTokens tries each place that can hold a token until one holds a valid token.
func (g *Gate) tryTokens(ctx context.Context, req *guardedRequest, cookieDomain string) error {
	if req.isForMCPServer() {
		bearer := identity.Bearer(req.Header.Get("Authorization"))
		if err := g.tryCredential(ctx, req, cookieDomain, identity.AsMCPToken, bearer); err != nil {
			return err
		}
		if req.caller != nil {
			return nil
		}
	}

	for _, value := range identity.Tokens(req.Header) {
		if err := g.tryCredential(ctx, req, cookieDomain, identity.AsToken, value); err != nil {
			return err
		}
		if req.caller != nil {
			return nil
		}
	}

	password := identity.BasicToken(req.Header.Get("Authorization"))
	if err := g.tryCredential(ctx, req, cookieDomain, identity.AsToken, password); err != nil {
		return err
	}
	if req.caller != nil || req.site == nil || !req.site.QueryToken {
		return nil
	}

	_, inQuery, _ := cutParameter(req.URI, TokenParameter)
	return g.tryCredential(ctx, req, cookieDomain, identity.AsToken, inQuery)
}

// tryCredential sets req.caller if value is a valid credential for the site. It returns an error only if the credential
// could not be checked.
func (g *Gate) tryCredential(ctx context.Context, req *guardedRequest, cookieDomain string, channel identity.Channel, value string) error {
	if value == "" {
		return nil
	}
	caller, err := g.callers.Resolve(ctx, channel, value, req.now)
	if err != nil {
		if !identity.IsRefused(err) {
			return err
		}
		req.noteRejectedCredential(err)
		return nil
	}
	if err := caller.CheckSite(req.site, req.host, cookieDomain, req.Client); err != nil {
		req.noteRejectedCredential(err)
		return nil
	}
	req.caller = caller
	return nil
}

// noteRejectedCredential keeps the first reason for which a credential was rejected, for the log and the login page.
// A value that is not a Postern credential belongs to the application, and is not worth reporting.
func (req *guardedRequest) noteRejectedCredential(reason error) {
	if req.credentialErr == nil && !errors.Is(reason, identity.ErrUnrecognized) {
		req.credentialErr = reason
	}
}
