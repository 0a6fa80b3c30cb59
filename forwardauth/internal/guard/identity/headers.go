package identity

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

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

// Budgets that keep an answer's headers within nginx's default 4 KB.
const (
	maxHeaderValues = 3600
	maxRolesHeader  = 1000
)

// HeaderNames tell an application who came.
var HeaderNames = [...]string{"Remote-User", "Remote-Email", "Remote-Name", "Remote-Groups", "Remote-Roles", "Remote-Expiry"}

// Headers holds the values for [HeaderNames], encoded.
type Headers [len(HeaderNames)]string

// Set writes them all, the empty ones too: some proxies pass on the client's
// own value for a header that is missing.
func (h *Headers) Set(to http.Header) {
	for i, name := range HeaderNames {
		to[name] = h[i : i+1 : i+1]
	}
}

// Plain decodes one value.
func (h *Headers) Plain(position int) string {
	plain, _ := url.PathUnescape(h[position])
	return plain
}

// SetProfile fills in the values that describe a person.
func (h *Headers) SetProfile(name, email, displayName string) {
	for position, value := range [...]string{UserHeader: name, EmailHeader: email, NameHeader: displayName} {
		h[position] = weburl.PercentEncode(value, "%")
	}
}

// finishHeaders fills in the rest, and returns how many list items did not fit.
func (c *Caller) finishHeaders(snapshot *registry.Snapshot) (dropped int) {
	h := &c.Headers
	if c.Expires != 0 {
		h[ExpiryHeader] = strconv.FormatInt(c.Expires, 10)
	}
	h[RolesHeader], dropped = joinWithin(maxRolesHeader, c.rolesEverywhere())
	budget := maxHeaderValues - len(strings.Join(h[:], ""))
	var droppedGroups int
	h[GroupsHeader], droppedGroups = joinWithin(budget, c.Groups)
	if droppedGroups > 0 {
		h[GroupsHeader], droppedGroups = joinWithin(budget, snapshot.NamedFirst(c.Groups))
	}
	return dropped + droppedGroups
}

func (c *Caller) rolesEverywhere() []string {
	return slices.DeleteFunc(slices.Clone(c.Roles), func(role string) bool { return strings.Contains(role, "@") })
}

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
