package gate

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// requireParameter, in the query of /authrequest, adds a rule to those of the site. If the parameter is repeated, one
// of the rules must match.
const requireParameter = "require"

// Limits on the number and the length of those rules.
const (
	maxRequiredRules      = 32
	maxRequiredRuleLength = 512
)

const adviceCopiedQuery = "The proxy seems to pass this page's query on to Postern, which reads its ?require= as a rule. " +
	"Give the proxy's call a query of its own, such as /authrequest?redirect=1."

// requiredRules compiles the rules in the proxy's query. A request must match each of the returned lists.
//
// Normally the rules form one list, so any of them is enough. But a proxy may append the client's query to its own,
// and a client could then add "require=anyone". So if the client's URI contains any of the rules, each rule becomes a
// list of its own, and all of them must match.
func (g *Gate) requiredRules(req *guardedRequest) ([]*policy.List, error) {
	if req.proxyQuery == "" || req.proxyQuery == redirectQuery { // the common cases need no parsing
		return nil, nil
	}
	rules, err := parseRequireValues(req.proxyQuery)
	if err != nil {
		return nil, err
	}
	if len(rules) == 0 {
		return nil, nil
	}
	isTooLong := func(rule string) bool { return len(rule) > maxRequiredRuleLength }
	if len(rules) > maxRequiredRules || slices.ContainsFunc(rules, isTooLong) {
		return nil, fmt.Errorf("use at most %d rules, of %d bytes each", maxRequiredRules, maxRequiredRuleLength)
	}

	rulesPerList := len(rules)
	if req.containsAnyRule(rules) {
		rulesPerList = 1
	}
	var lists []*policy.List
	for alternatives := range slices.Chunk(rules, rulesPerList) {
		list, err := g.env.Snapshot().CompileRequire(alternatives)
		if err != nil {
			return nil, err
		}
		lists = append(lists, list)
	}
	return lists, nil
}

// refuseRequiredRules returns the decision for a subrequest whose rules cannot be read. The value may only be an
// application's own "require" parameter, but it cannot be ignored: a client that copied the proxy's query could then
// disable a rule that is merely misspelt.
func (g *Gate) refuseRequiredRules(req *guardedRequest, cause error) Decision {
	cause = fmt.Errorf("?require= in the call to /authrequest is invalid: %w", cause)
	if req.proxyQuery != req.query {
		return g.refuse(req, forbidden, cause)
	}
	decision := g.refuse(req, forbidden, fmt.Errorf("%w. %s", cause, adviceCopiedQuery))
	decision.denial.advice = adviceCopiedQuery
	return decision
}

// querySeparators replaces with "&" each character at which some proxy starts, splits or ends a query.
var querySeparators = strings.NewReplacer("?", "&", ";", "&", "#", "&")

// containsAnyRule reports whether one of the rules could have come from the client, through a proxy that copies the
// client's query or its whole URI.
func (req *guardedRequest) containsAnyRule(rules []string) bool {
	for _, copied := range [...]string{req.query, req.URI, querySeparators.Replace(req.URI)} {
		clientRules, _ := parseRequireValues(copied) // the readable values count even beside a malformed one
		for _, rule := range clientRules {
			if slices.Contains(rules, rule) {
				return true
			}
		}
	}
	return false
}

// parseRequireValues returns the values of requireParameter that it can read, together with an error if there may be
// others. url.ParseQuery would drop a malformed value, and so open a site that the rule was meant to restrict.
func parseRequireValues(query string) ([]string, error) {
	var values []string
	var lastErr error
	for pair := range strings.SplitSeq(query, "&") {
		escapedKey, escapedValue, _ := strings.Cut(pair, "=")
		key, _ := url.QueryUnescape(escapedKey)
		if !strings.EqualFold(key, requireParameter) {
			if strings.Contains(pair, ";"+requireParameter+"=") || strings.Contains(pair, "?"+requireParameter+"=") {
				lastErr = errors.New("put a plain & before it")
			}
			continue
		}
		value, err := url.QueryUnescape(escapedValue)
		if err != nil {
			lastErr = err
			continue
		}
		values = append(values, value)
	}
	return values, lastErr
}
