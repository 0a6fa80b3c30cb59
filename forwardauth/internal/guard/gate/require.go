package gate

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// requireParameter, in the query of /authrequest, names rules of which one must match.
const requireParameter = "require"

// Limits on those rules.
const (
	maxRequired    = 32
	maxRequiredLen = 512
)

// required compiles the rules in the proxy's query. A proxy may add the client's
// query to its own, where "require=anyone" would be one more way in. So if the
// client wrote any of the rules, all of them must match.
func (g *Gate) required(v *visit) ([]*policy.List, error) {
	if v.proxyQuery == "" || v.proxyQuery == "redirect=1" { // as most proxies ask
		return nil, nil
	}
	texts, err := requireValues(v.proxyQuery)
	if err != nil || len(texts) == 0 {
		return nil, err
	}
	if len(texts) > maxRequired || slices.ContainsFunc(texts, func(text string) bool { return len(text) > maxRequiredLen }) {
		return nil, fmt.Errorf("use at most %d rules, of %d bytes each", maxRequired, maxRequiredLen)
	}
	perList := len(texts)
	if clients := clientsRules(v); slices.ContainsFunc(texts, func(text string) bool { return slices.Contains(clients, text) }) {
		perList = 1
	}
	var lists []*policy.List
	for rules := range slices.Chunk(texts, perList) {
		list, err := g.env.Snapshot().CompileRequire(rules)
		if err != nil {
			return nil, err
		}
		lists = append(lists, list)
	}
	return lists, nil
}

// refuseRequired answers a call whose rules cannot be read. They may be an application's
// own parameter, but passing over them would let a client that copies the proxy's
// query lift a rule that is only misspelt.
func (g *Gate) refuseRequired(v *visit, cause error) Decision {
	cause = fmt.Errorf("?require= in the call to /authrequest will not do: %w", cause)
	if v.proxyQuery != v.query {
		return g.refuse(v, forbidden, cause)
	}
	decision := g.refuse(v, forbidden, fmt.Errorf("%w. %s", cause, adviceOwnQuery))
	decision.denial.advice = adviceOwnQuery
	return decision
}

const adviceOwnQuery = "The proxy seems to pass this page's query on to Postern, which reads its ?require= as a rule. " +
	"Give the proxy's call a query of its own, such as /authrequest?redirect=1."

// separators are those at which some proxy starts, splits or ends a query.
var separators = strings.NewReplacer("?", "&", ";", "&", "#", "&")

// clientsRules returns what would be read as rules if the proxy copied the client's query, or its whole URI.
func clientsRules(v *visit) (rules []string) {
	for _, copied := range [...]string{v.query, v.URI, separators.Replace(v.URI)} {
		found, _ := requireValues(copied)
		rules = append(rules, found...)
	}
	return rules
}

// requireValues returns the values that it can read, and an error if there may be
// more. url.ParseQuery would drop those, and so open what they were to close.
func requireValues(query string) (values []string, err error) {
	for pair := range strings.SplitSeq(query, "&") {
		key, value, _ := strings.Cut(pair, "=")
		key, _ = url.QueryUnescape(key)
		if strings.EqualFold(key, requireParameter) {
			if value, bad := url.QueryUnescape(value); bad != nil {
				err = bad
			} else {
				values = append(values, value)
			}
		} else if strings.Contains(pair, ";"+requireParameter+"=") || strings.Contains(pair, "?"+requireParameter+"=") {
			err = errors.New("put a plain & before it")
		}
	}
	return values, err
}
