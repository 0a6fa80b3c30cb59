package identity

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
)

// Kind is the kind of credential that a caller presented. A kind that has no row in
// the table below is refused everywhere, and the zero Kind has none.
type Kind uint8

// The kinds of credential.
const (
	SiteCookie Kind = iota + 1
	APIToken
	XToken
	AccessToken
	Certificate
	LoginCookie
	MCPToken
)

// Channel is how a credential arrived, which limits what it may be.
type Channel byte

// The channels.
const (
	InCookie      Channel = iota + 1 // a site cookie
	AsToken                          // an API token, an X-Token or an access token
	AsCertificate                    // the DER of a certificate whose private key the client proved to hold
	AsMCPToken                       // an MCP client's access token, at a site that sets mcp
	InLoginCookie                    // the login host's own cookie, which is never cached
)

// Place is a group of Postern's own endpoints that accept the same kinds of credential.
// For guarded sites, see [Caller.CheckSite].
type Place uint8

// The places.
const (
	IdentityAPI   Place = iota + 1 // /api/me and /api/check
	ValidateAPI                    // /api/validate
	ManagementAPI                  // the account API and, for a user with the role admin, the admin API
	UserInfo                       // /userinfo and /introspect
)

// siteBinding says at which guarded sites a kind of credential is accepted.
type siteBinding uint8

const (
	noSite         siteBinding = iota
	everySite                  // every site; the rules still apply
	cookieAudience             // the cookie's host, or every host of its cookie domain
	hostPatterns               // the hosts that match its patterns, or all if it has none
	sitesOfApp                 // the sites that list its app, narrowed by its audiences
	mcpServerHost              // the host of its MCP server, as long as the same site covers that host and sets mcp
)

// recordType says what [Caller.RecordID] identifies, and so where a use is recorded.
type recordType uint8

const (
	noRecord recordType = iota
	sessionRecord
	apiTokenRecord
)

// kindRules is one row of the table. The zero value allows nothing.
type kindRules struct {
	name    string
	channel Channel
	sites   siteBinding
	places  []Place
	record  recordType
	// issuedToApp means that the audience is an app, whose settings and scopes limit the credential.
	issuedToApp bool
	// needsOriginCheck means that a browser sends the credential automatically to endpoints that change state.
	needsOriginCheck bool
	// programHoldsSession means that its holder cannot be sent to a page to sign in again.
	programHoldsSession bool
}

// kindTable describes every kind of credential. docs/security.md has the same table.
// An application can read the credentials that are sent to it, so no kind that is issued for one is accepted at ManagementAPI.
var kindTable = [...]kindRules{
	SiteCookie: {
		name:    "site-cookie",
		channel: InCookie,
		sites:   cookieAudience,
		places:  []Place{IdentityAPI, ValidateAPI},
		record:  sessionRecord,
	},
	APIToken: {
		name:    "api-token",
		channel: AsToken,
		sites:   hostPatterns,
		places:  []Place{IdentityAPI, ValidateAPI, ManagementAPI},
		record:  apiTokenRecord,
	},
	XToken: {
		name:                "x-token",
		channel:             AsToken,
		sites:               everySite,
		places:              []Place{IdentityAPI, ValidateAPI, ManagementAPI},
		record:              sessionRecord,
		programHoldsSession: true,
	},
	AccessToken: {
		name:        "access-token",
		channel:     AsToken,
		sites:       sitesOfApp,
		places:      []Place{IdentityAPI, UserInfo},
		record:      sessionRecord, // an app's own token has no session, and its uses are never recorded
		issuedToApp: true,
	},
	Certificate: {
		name:    "certificate",
		channel: AsCertificate,
		sites:   everySite,
		record:  noRecord,
	},
	LoginCookie: {
		name:             "login-cookie",
		channel:          InLoginCookie,
		sites:            noSite,
		places:           []Place{IdentityAPI, ManagementAPI},
		record:           sessionRecord,
		needsOriginCheck: true,
	},
	MCPToken: {
		name:    "mcp-token",
		channel: AsMCPToken,
		sites:   mcpServerHost,
		record:  sessionRecord,
	},
}

// Kinds lists every kind of credential.
func Kinds() []Kind {
	var kinds []Kind
	for index := range kindTable {
		if kindTable[index].name != "" {
			kinds = append(kinds, Kind(index))
		}
	}
	return kinds
}

// rules returns the kind's row, or the empty first row for an unknown kind.
func (k Kind) rules() *kindRules {
	if int(k) >= len(kindTable) {
		return &kindTable[0]
	}
	return &kindTable[k]
}

// String returns the name that /api/validate reports.
func (k Kind) String() string {
	name := k.rules().name
	if name == "" {
		return "unknown"
	}
	return name
}

// IssuedToApp reports whether an app holds credentials of this kind, limited by its scopes.
func (k Kind) IssuedToApp() bool {
	return k.rules().issuedToApp
}

// NeedsOriginCheck reports whether a request with this kind of credential could be forged by another site.
func (k Kind) NeedsOriginCheck() bool {
	return k.rules().needsOriginCheck
}

// arrivesBy reports whether a credential of this kind may be presented by the channel.
func (k Kind) arrivesBy(channel Channel) bool {
	expected := k.rules().channel
	return expected != 0 && expected == channel
}

// AcceptedAt reports whether the credential is accepted at one of Postern's own endpoints.
func (c *Caller) AcceptedAt(place Place) bool {
	// A token that is restricted to hosts is meant to be given to their applications, so it must not manage anything.
	if len(c.Hosts) > 0 && place == ManagementAPI {
		return false
	}
	return slices.Contains(c.Kind.rules().places, place)
}

// CheckSite returns nil if the credential is accepted at a site from the client's address, and otherwise the reason.
// The site is nil for an unlisted host, and domain is the host's cookie domain, if it has one.
func (c *Caller) CheckSite(site *policy.Site, host, domain string, address netip.Addr) error {
	if c.BoundToNetwork && !c.Network().Contains(address) {
		return ErrAddress
	}
	if !c.coversHost(site, host, domain) {
		return ErrWrongHost
	}
	return nil
}

func (c *Caller) coversHost(site *policy.Site, host, domain string) bool {
	switch c.Kind.rules().sites {
	case everySite:
		return true
	case cookieAudience:
		cookieDomain, isShared := strings.CutPrefix(c.Audience, ".")
		return c.Audience == host || (isShared && cookieDomain == domain)
	case hostPatterns:
		matches := func(pattern string) bool { return policy.HostMatches(pattern, host) }
		return len(c.Hosts) == 0 || slices.ContainsFunc(c.Hosts, matches)
	case sitesOfApp:
		if site == nil || !slices.Contains(site.Apps, c.Audience) {
			return false
		}
		return len(c.Hosts) == 0 || slices.Contains(c.Hosts, host)
	case mcpServerHost:
		return site != nil && site.MCP && c.Audience == host && slices.Contains(c.Hosts, site.Host)
	default:
		return false
	}
}

// Credential describes the caller to package privilege, which decides what it may change in Postern itself.
func (c *Caller) Credential() privilege.Credential {
	rules := c.Kind.rules()
	confined := !c.AcceptedAt(ManagementAPI)
	sessionID := ""
	if !confined && rules.record == sessionRecord {
		sessionID = c.RecordID
	}
	credential := privilege.NewCredential(&c.Subject, c.UserID, sessionID, confined)
	credential.IsXToken = rules.programHoldsSession
	return credential
}
