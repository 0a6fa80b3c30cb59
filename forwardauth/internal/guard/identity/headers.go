package identity

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

// Positions in [Headers] and [HeaderNames].
const (
	UserHeader = iota
	EmailHeader
	NameHeader
	GroupsHeader
	RolesHeader
	ExpiryHeader
)

// Limits, in bytes, that keep the headers of a response within nginx's default 4 KB.
const (
	maxHeaderValues = 3600 // for all values together
	maxRolesHeader  = 1000
)

// HeaderNames are the standard identity headers, which tell an application who the caller is.
var HeaderNames = [...]string{"Remote-User", "Remote-Email", "Remote-Name", "Remote-Groups", "Remote-Roles", "Remote-Expiry"}

// Headers holds the percent-encoded values for [HeaderNames].
type Headers [len(HeaderNames)]string

// Set writes all the headers, including the empty ones, because some proxies pass on the client's own value for a header
// that is missing. The written values share h's memory, so that nothing is allocated.
func (h *Headers) Set(to http.Header) {
	for i, name := range HeaderNames {
		to[name] = h[i : i+1 : i+1]
	}
}

// Plain returns the decoded value of one header.
func (h *Headers) Plain(position int) string {
	plain, _ := url.PathUnescape(h[position]) // this package encoded it
	return plain
}

// plainList returns the decoded items of a comma-separated header. The result is never nil, so it encodes as a JSON array.
func (h *Headers) plainList(position int) []string {
	items := []string{}
	for item := range strings.SplitSeq(h[position], ",") {
		if item == "" {
			continue
		}
		plain, _ := url.PathUnescape(item) // this package encoded it
		items = append(items, plain)
	}
	return items
}

// SetProfile sets the values that describe a person.
func (h *Headers) SetProfile(name, email, displayName string) {
	h[UserHeader] = weburl.PercentEncode(name, "%")
	h[EmailHeader] = weburl.PercentEncode(email, "%")
	h[NameHeader] = weburl.PercentEncode(displayName, "%")
}

// completeHeaders sets the expiry, roles and groups headers, and returns the number of roles and groups that did not fit.
func (c *Caller) completeHeaders(snapshot *registry.Snapshot) int {
	if c.Expires != 0 {
		c.Headers[ExpiryHeader] = strconv.FormatInt(c.Expires, 10)
	}
	roles, droppedRoles := joinWithin(maxRolesHeader, c.globalRoles())
	c.Headers[RolesHeader] = roles

	budget := maxHeaderValues - len(strings.Join(c.Headers[:], ""))
	groups, droppedGroups := joinWithin(budget, c.Groups)
	if droppedGroups > 0 {
		// Not all groups fit, so those that a rule names get priority.
		groups, droppedGroups = joinWithin(budget, snapshot.ReferencedFirst(c.Groups))
	}
	c.Headers[GroupsHeader] = groups
	return droppedRoles + droppedGroups
}

// globalRoles returns the caller's roles without the scoped ones, which are written as role@scope.
func (c *Caller) globalRoles() []string {
	isScoped := func(role string) bool { return strings.Contains(role, "@") }
	return slices.DeleteFunc(slices.Clone(c.Roles), isScoped)
}

// joinWithin encodes and joins as many leading items as fit in budget bytes, and returns how many it left out.
func joinWithin(budget int, items []string) (joined string, dropped int) {
	var kept []string
	for _, item := range items {
		item = weburl.PercentEncode(item, "%,")
		budget -= len(item) + 1
		if budget < 0 {
			break
		}
		kept = append(kept, item)
	}
	return strings.Join(kept, ","), len(items) - len(kept)
}

// Tokens returns the values of the request headers that can carry a token, in the order in which to try them. The value
// of a missing header is "".
func Tokens(header http.Header) [3]string {
	return [...]string{header.Get("X-Postern-Token"), header.Get("X-Token"), Bearer(header.Get("Authorization"))}
}

// Bearer returns the bearer token in the value of an Authorization header, or "" if there is none.
func Bearer(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(value)
}

// BasicToken returns the API token that an Authorization header gives as a Basic password, or "" if there is none. Any
// other password belongs to the application.
//
// [Tokens] does not include it. A browser resends Basic credentials automatically, as it does a cookie, so accepting
// them at the API would allow cross-site request forgery.
func BasicToken(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Basic") {
		return ""
	}
	decoded, err := base64.StdEncoding.DecodeString(strings.TrimSpace(value))
	if err != nil {
		return ""
	}
	_, password, _ := strings.Cut(string(decoded), ":")
	if !strings.HasPrefix(password, token.PrefixAPI) {
		return ""
	}
	return password
}
