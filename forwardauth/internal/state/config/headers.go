package config

import (
	"errors"
	"fmt"
	"maps"
	"net/textproto"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

const (
	maxHeaders    = 16
	maxHeaderName = 64
)

// headerName does not allow underscores, because some proxies drop headers that contain one.
var headerName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9]*(-[A-Za-z0-9]+)*$`)

// reservedHeaders already have a meaning, in Postern's response to the proxy or in the request to the application. A
// final star matches any suffix.
var reservedHeaders = []struct {
	why   string
	names string // separated by spaces
}{
	{why: "it belongs to one connection", names: "connection keep-alive proxy proxy-* te trailer transfer-encoding upgrade http2-settings"},
	{why: "it frames the message", names: "host content-* expect range status"},
	{
		why:   "it carries cookies or credentials",
		names: "cookie cookie2 set-cookie set-cookie2 authorization www-authenticate x-token x-postern-* postern-*",
	},
	{
		why: "proxies describe the request with it",
		names: "forwarded via x-forwarded x-forwarded-* x-original-* x-real-ip x-client-ip true-client-ip cf-connecting-ip " +
			"remote-addr remote-host remote-port x-scheme x-rewrite-url x-http-method x-http-method-override x-method-override",
	},
	{why: "proxies take it as an order", names: "x-accel-* x-envoy-* x-sendfile location refresh"},
	{
		why: "HTTP gives it a meaning",
		names: "accept accept-* access-control-* age alt-svc cache-control date etag expires if-* last-modified " +
			"origin pragma referer sec-* server user-agent vary",
	},
	{why: "Postern sets it already", names: "remote-user remote-email remote-name remote-groups remote-roles remote-expiry remote-assertion"},
}

// forwardedIdentity matches the X-Forwarded-* headers from which applications read a user. They are not reserved.
var forwardedIdentity = regexp.MustCompile(`^x-forwarded-(user|username|user-id|preferred-username|email|name|groups|roles)$`)

func checkHeaderName(name string) error {
	if len(name) > maxHeaderName || !headerName.MatchString(name) {
		return fmt.Errorf("write at most %d letters, digits and hyphens, as in X-WEBAUTH-USER", maxHeaderName)
	}
	name = policy.Fold(name)
	if forwardedIdentity.MatchString(name) {
		return nil
	}
	for _, reserved := range reservedHeaders {
		for pattern := range strings.FieldsSeq(reserved.names) {
			prefix, isWildcard := strings.CutSuffix(pattern, "*")
			if name == pattern || (isWildcard && strings.HasPrefix(name, prefix)) {
				return errors.New(reserved.why + "; choose another name")
			}
		}
	}
	return nil
}

// compileHeaders compiles a site's "headers" and "assertion". It returns nil if the site has neither.
func compileHeaders(site location, written *Site) *policy.Extra {
	var headers []policy.Header
	if written.Assertion {
		headers = append(headers, policy.Header{Name: policy.AssertionHeader, Field: policy.AssertionField})
	}
	site.key("headers").limit(len(written.Headers), maxHeaders)
	seen := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(written.Headers)) {
		at := site.key("headers").key(name)
		field := written.Headers[name]
		canonical := textproto.CanonicalMIMEHeaderKey(name)
		at.check(name, checkHeaderName(name))
		at.unique(seen, canonical, "case does not count, so keep one")
		if position := slices.Index(policy.FieldNames, field); position >= 0 {
			headers = append(headers, policy.Header{Name: canonical, Field: policy.Field(position)})
		} else {
			at.check(field, errors.New("write one of "+strings.Join(policy.FieldNames, ", ")))
		}
	}
	if headers == nil {
		return nil
	}
	signed := slices.ContainsFunc(headers, func(header policy.Header) bool { return header.Field == policy.AssertionField })
	return &policy.Extra{Headers: headers, Signed: signed}
}

// validateVerifierHeaders refuses the header settings that need a store or a private key.
func validateVerifierHeaders(at location, site Site) {
	const cannotSign = "a verifier has no key to sign with: remove it, or guard this site from the login server"
	if site.Basic {
		at.key("basic").fail("a verifier cannot check API tokens: remove it")
	}
	if site.Assertion {
		at.key("assertion").fail(cannotSign)
	}
	for _, name := range slices.Sorted(maps.Keys(site.Headers)) {
		if site.Headers[name] == policy.FieldNames[policy.AssertionField] {
			at.key("headers").key(name).fail(cannotSign)
		}
	}
}
