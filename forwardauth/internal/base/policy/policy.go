// Package policy decides who may pass. It is pure: no I/O, no HTTP, no clock.
//
// Start at [Site.Decide]. It judges every reading of a path with [Level]s of
// rule [List]s, and judge is the one function that yields [Allow].
package policy

import (
	"net/netip"
	"slices"
	"strings"
)

// Subject is who is asking.
type Subject struct {
	Name   string // in lower case; empty for an app that acts for itself
	Domain string // of a verified email
	Groups []string
	Orgs   []string
	Roles  []string // "reader", or "owner@org:acme" for one bound within a team
	Scopes []string
	// Former spells, as rules, what the subject had through a role or a provider
	// that has left the config. It counts in deny lists only.
	Former []string

	Partial           bool // Groups, Orgs or Roles may lack entries
	Program           bool // an API token, a certificate or an app: it cannot step up
	SecondFactor      bool // signed in with more than a password
	NeedsSecondFactor bool // whatever the site asks for
}

// OwesFactor reports that the subject has no rights until it shows a second factor.
func (s *Subject) OwesFactor() bool { return s.NeedsSecondFactor && !s.SecondFactor }

// InForce returns the subject as applications may see it: while it owes a factor, with no teams or roles.
func (s *Subject) InForce() *Subject {
	if s.OwesFactor() {
		return &Subject{Name: s.Name}
	}
	return s
}

// BelongsTo reports membership of "group:NAME" or "org:NAME". All belong to "".
func (s *Subject) BelongsTo(team string) bool {
	kind, name, _ := strings.Cut(team, ":")
	return team == "" || kind == Group && slices.Contains(s.Groups, name) || kind == Org && slices.Contains(s.Orgs, name)
}

// Request is what is being asked for.
type Request struct {
	Method    string     // empty when the proxy did not say
	Path      string     // as the client spelt it, without the query
	Address   netip.Addr // zero when unknown
	Preflight bool
	Who       *Subject // nil for nobody
	Require   []*List  // the proxy's own: each must match, beside the site's
}

// Outcome is the answer to a request, from the worst to the best.
type Outcome uint8

// The zero Outcome denies, so a forgotten assignment opens nothing.
const (
	Deny Outcome = iota
	SignIn
	StepUp
	Allow
)

// Verdict is an Outcome and its grounds.
type Verdict struct {
	Outcome Outcome
	Reason  string
	Rule    string // the rule that matched, if one did
	Level   *Level // whose rules decided
	Reading string // the reading of the path that decided
}

// Reasons that callers tell apart.
const (
	ReasonUnlisted = "no site lists this host"
	ReasonNoMatch  = "no allow rule matches"
)

// demands is how a request fares with the require lists.
type demands struct {
	personal bool // one is met only by who is asking, so the path is not public
	unmet    bool
	hopeless bool   // and signing in would not help
	level    *Level // whose list is unmet; nil for the proxy's
}

func (d *demands) weigh(list *List, level *Level, req *Request) {
	if d.hopeless || list.admitsAnybody(req) {
		return
	}
	d.personal = true
	if list.Match(req) == "" {
		d.unmet = true
		d.hopeless = !list.asksWho()
		d.level = level
	}
}

func (d *demands) refusal(site *Level) Verdict {
	if d.level == nil {
		return Verdict{Reason: "no rule that the proxy requires matches", Level: site}
	}
	return Verdict{Reason: "no require rule matches", Level: d.level}
}

// judge applies the levels that cover one reading of a path, innermost first.
func judge(levels []*Level, req *Request) Verdict {
	var granting *Level
	var required demands
	var needsFactor, needsFactorEvenIfPublic, programsExempt = false, false, true
	for _, level := range levels {
		if rule, doubt := level.Deny.forbids(req); rule != "" {
			reason := "a deny rule matches"
			if doubt {
				reason = "a deny rule cannot be ruled out"
			}
			return Verdict{Reason: reason, Rule: rule, Level: level}
		}
		if level.Require != nil {
			required.weigh(level.Require, level, req)
		}
		if level.SecondFactor && !level.SecondFactorUnless.exempts(req) {
			needsFactor = true
			// A public path beneath a guarded site stays public.
			needsFactorEvenIfPublic = needsFactorEvenIfPublic || granting == nil || !granting.liesBeneath(level)
			programsExempt = programsExempt && level.TokensSkipSecondFactor
		}
		if granting == nil && level.Allow != nil {
			granting = level
		}
	}

	for _, list := range req.Require {
		required.weigh(list, nil, req)
	}

	verdict := Verdict{Level: levels[len(levels)-1]}
	who := req.Who
	if required.hopeless || required.unmet && who != nil {
		return required.refusal(verdict.Level)
	}
	if granting != nil && !required.unmet {
		verdict.Level = granting
		verdict.Rule = granting.Allow.Match(req)
	}
	if verdict.Rule == Anyone && !required.personal {
		needsFactor = needsFactorEvenIfPublic
	} else if who != nil && who.NeedsSecondFactor {
		needsFactor = true
		programsExempt = false
	}
	lacksFactor := needsFactor && (who == nil || !who.SecondFactor && (!who.Program || !programsExempt))

	switch {
	case req.Preflight, verdict.Rule != "" && !lacksFactor:
		verdict.Outcome = Allow
		verdict.Reason = "an allow rule matches"
	case who == nil:
		verdict.Outcome = SignIn
		verdict.Reason = "nobody is signed in"
	case verdict.Rule == "":
		verdict.Reason = ReasonNoMatch
	case who.Program:
		verdict.Reason = "a second factor is required, and a token has none"
	default:
		verdict.Outcome = StepUp
		verdict.Reason = "a second factor is required"
	}
	return verdict
}

// IsMethod accepts capitals only: some frameworks read "delete" as DELETE.
func IsMethod(method string) bool {
	for i := range len(method) {
		if c := method[i]; (c < 'A' || c > 'Z') && c != '-' && c != '_' {
			return false
		}
	}
	return method != "" && len(method) <= 32
}
