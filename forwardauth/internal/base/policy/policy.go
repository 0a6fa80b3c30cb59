// Package policy decides whether a request is allowed. It does no I/O and reads no clock.
//
// Start at [Site.Decide]. A [Site] has a [Level] for itself and one for each path entry, and a level has [List]s of
// [Rule]s. Servers disagree about what an unusual path such as "/a/..;/b" means, so Decide computes every reading of
// the path, evaluates the levels that cover each, and returns the most restrictive verdict. The function evaluate is
// the only place that returns [Allow].
//
// The package also validates the names, hosts and paths that rules refer to.
package policy

import (
	"net/netip"
	"slices"
	"strings"
)

// Subject is the caller that rules are matched against. The identity cache stores it field
// by field, so a new field must also be added in identity/entry.go.
type Subject struct {
	Name   string // in lower case; empty for an app that acts for itself
	Domain string // of a verified email
	Groups []string
	Orgs   []string
	Roles  []string // "reader", or "owner@org:acme" for one bound within a team
	Scopes []string
	// Former lists rules that match the subject in deny lists only. They stand for what the subject has lost in a way
	// that must not lift a denial, such as a role or a provider that left the config, or an earlier email domain.
	Former []string

	Partial           bool // Groups, Orgs or Roles may lack entries
	Program           bool // an API token, a certificate or an app: it cannot step up
	SecondFactor      bool // signed in with more than a password
	NeedsSecondFactor bool // must have one everywhere, even where the site does not ask for it
}

// OwesFactor reports whether the subject must present a second factor before it has any rights.
func (s *Subject) OwesFactor() bool { return s.NeedsSecondFactor && !s.SecondFactor }

// InForce returns the subject as applications may see it. While a required second factor is missing, that is only its
// name.
func (s *Subject) InForce() *Subject {
	if s.OwesFactor() {
		return &Subject{Name: s.Name}
	}
	return s
}

// BelongsTo reports whether the subject is a member of "group:NAME" or "org:NAME". It is always true for "".
func (s *Subject) BelongsTo(team string) bool {
	kind, name, _ := strings.Cut(team, ":")
	switch kind {
	case Group:
		return slices.Contains(s.Groups, name)
	case Org:
		return slices.Contains(s.Orgs, name)
	default:
		return team == ""
	}
}

// Request holds the facts about a request that rules can depend on.
type Request struct {
	Method    string     // empty when the proxy did not say
	Path      string     // as the client sent it, without the query
	Address   netip.Addr // zero when unknown
	Preflight bool
	Who       *Subject // nil for an anonymous request
	Require   []*List  // lists sent by the proxy; each must match as well as the site's
}

// Outcome is the answer to a request. Its values are ordered from the most restrictive to the least.
type Outcome uint8

// The zero Outcome denies, so a forgotten assignment opens nothing.
const (
	Deny Outcome = iota
	SignIn
	StepUp
	Allow
)

// Verdict is an Outcome with its explanation.
type Verdict struct {
	Outcome Outcome
	Reason  string
	Rule    string // the rule that matched, if one did
	Level   *Level // the level whose rules decided
	Reading string // the reading of the path that decided
}

// Reasons that other packages check for.
const (
	ReasonUnlisted = "no site lists this host"
	ReasonNoMatch  = "no allow rule matches"
)

// requirements records how a request matches the require lists that apply to it.
type requirements struct {
	needsSubject  bool   // a list depends on the subject, so the path is not public
	unmet         bool   // a list does not match
	unsatisfiable bool   // a list does not match, and signing in would not change that
	level         *Level // the level of the list that does not match; nil if the proxy sent that list
}

// add matches the request against one more require list.
func (r *requirements) add(list *List, level *Level, req *Request) {
	if r.unsatisfiable || list.matchesAnonymous(req) {
		return
	}
	r.needsSubject = true
	if list.Match(req) == "" {
		r.unmet = true
		r.unsatisfiable = !list.dependsOnSubject()
		r.level = level
	}
}

func (r *requirements) refusal(site *Level) Verdict {
	if r.level == nil {
		return Verdict{Reason: "no rule that the proxy requires matches", Level: site}
	}
	return Verdict{Reason: "no require rule matches", Level: r.level}
}

// evaluate applies the levels that cover one reading of a path. The most specific level comes first, and the site last.
func evaluate(levels []*Level, req *Request) Verdict {
	var granting *Level // the most specific level with an allow list
	var required requirements
	needsFactor := false
	needsFactorEvenIfPublic := false
	programsExempt := true
	for _, level := range levels {
		if rule, uncertain := level.Deny.forbids(req); rule != "" {
			reason := "a deny rule matches"
			if uncertain {
				reason = "a deny rule cannot be ruled out"
			}
			return Verdict{Reason: reason, Rule: rule, Level: level}
		}
		if level.Require != nil {
			required.add(level.Require, level, req)
		}
		if level.SecondFactor && !level.SecondFactorUnless.exempts(req) {
			needsFactor = true
			// A public path stays public even if a level that encloses it asks for a second factor.
			if granting == nil || !granting.liesBeneath(level) {
				needsFactorEvenIfPublic = true
			}
			if !level.TokensSkipSecondFactor {
				programsExempt = false
			}
		}
		if granting == nil && level.Allow != nil {
			granting = level
		}
	}

	for _, list := range req.Require {
		required.add(list, nil, req)
	}

	verdict := Verdict{Level: levels[len(levels)-1]}
	who := req.Who
	if required.unsatisfiable || (required.unmet && who != nil) {
		return required.refusal(verdict.Level)
	}
	if granting != nil && !required.unmet {
		verdict.Level = granting
		verdict.Rule = granting.Allow.Match(req)
	}
	isPublic := verdict.Rule == Anyone && !required.needsSubject
	if isPublic {
		needsFactor = needsFactorEvenIfPublic
	} else if who != nil && who.NeedsSecondFactor {
		needsFactor = true
		programsExempt = false
	}
	hasFactorOrExemption := who != nil && (who.SecondFactor || (who.Program && programsExempt))
	lacksFactor := needsFactor && !hasFactorOrExemption

	switch {
	case req.Preflight, verdict.Rule != "" && !lacksFactor:
		verdict.Outcome = Allow
		verdict.Reason = "an allow rule matches"
	case who == nil:
		verdict.Outcome = SignIn
		verdict.Reason = "nobody is signed in"
	case verdict.Rule != "" && !who.Program:
		verdict.Outcome = StepUp
		verdict.Reason = "a second factor is required"
	case verdict.Rule != "":
		verdict.Outcome = Deny
		verdict.Reason = "a second factor is required, and a token has none"
	default:
		verdict.Outcome = Deny
		verdict.Reason = ReasonNoMatch
	}
	return verdict
}

// IsMethod reports whether text is an HTTP method. It accepts only capitals, because some frameworks read "delete" as
// DELETE, which would bypass a rule for DELETE.
func IsMethod(method string) bool {
	for i := range len(method) {
		if c := method[i]; (c < 'A' || c > 'Z') && c != '-' && c != '_' {
			return false
		}
	}
	return method != "" && len(method) <= 32
}
