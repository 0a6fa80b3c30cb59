// Package accessreport tells who can open what, and how a change would alter that.
//
// It has no access rules of its own. It divides the sites and apps into places, generates sample
// requests for each place, and puts every sample to the evaluator that the gate uses.
//
// Start at [Reporter] for questions about the rules in force, and at [NewDraft] for the dry run of a change.
package accessreport

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Reporter answers questions about one version of the rules.
type Reporter struct {
	Settings *config.Settings
	Rules    *registry.Snapshot
}

// Subject describes a user as they would arrive: a person with a password, or a service account with a token.
func (m Reporter) Subject(user *store.User) *policy.Subject {
	who := m.Rules.Subject(user)
	who.Program = user.Service
	who.NeedsSecondFactor = m.Settings.NeedsSecondFactor(&who)
	return &who
}

// access is the decision about one sample request.
type access uint8

const (
	denied access = iota
	allowedAfterFactor
	allowed
)

func accessOf(verdict policy.Verdict) access {
	switch verdict.Outcome {
	case policy.Allow:
		return allowed
	case policy.StepUp:
		return allowedAfterFactor
	default:
		return denied
	}
}

// decider decides sample requests for one person, under one version of the rules.
type decider func(sample) access

func denyAll(sample) access {
	return denied
}

// forUser returns the decider for a user. One who is removed (nil) or blocked has no access under their own name.
func (m Reporter) forUser(user *store.User) decider {
	if user == nil || !user.Active() {
		return denyAll
	}
	return m.forSubject(m.Subject(user))
}

// forSubject returns the decider for a subject, which is nil for somebody who is not signed in.
func (m Reporter) forSubject(who *policy.Subject) decider {
	return func(s sample) access { return s.decide(m.Rules, who) }
}

// Shift is one difference in what somebody can open.
type Shift struct {
	Place  string
	Effect Effect
}

// Effect is the kind of a difference.
type Effect int

// The effects, in the order in which a review lists them. Those that widen access come first.
const (
	Gains Effect = iota
	GainsWithFactor
	DropsFactor
	Loses
	NeedsFactor
	unchanged
)

func effectOf(before, after access) Effect {
	switch {
	case before == after:
		return unchanged
	case after == denied:
		return Loses
	case before == denied && after == allowed:
		return Gains
	case before == denied:
		return GainsWithFactor
	case after == allowed:
		return DropsFactor
	default:
		return NeedsFactor
	}
}

// findShifts compares two deciders. If only some of a place's samples have an effect, the shift names their methods and networks.
func findShifts(places []place, before, after decider) []Shift {
	var shifts []Shift
	var effects []Effect
	for _, p := range places {
		effects = effects[:0]
		for _, s := range p.samples {
			effects = append(effects, effectOf(before(s), after(s)))
		}
		for effect := range unchanged {
			if !slices.Contains(effects, effect) {
				continue
			}
			conditions := p.describeSamples(func(i int) bool { return effects[i] == effect })
			shifts = append(shifts, Shift{Place: p.name + conditions, Effect: effect})
		}
	}
	return shifts
}

// Opening is the access that a user has, or that a membership gives.
type Opening struct {
	Shifts []Shift
	// Partial says that there were too many places to try them all.
	Partial bool
}

// OpensFor lists what a user can open.
func (m Reporter) OpensFor(user *store.User) Opening {
	places, partial := placesOf(everyOwner, m.Rules)
	return Opening{Shifts: findShifts(places, denyAll, m.forUser(user)), Partial: partial}
}

// OpenedBy lists the access that a group, an organisation or a role gives to, or takes from, a user who has no other membership.
func (m Reporter) OpenedBy(name registry.Name) Opening {
	places, partial := placesOf(ownersAffectedBy(m.Rules, name), m.Rules)
	nonMember := &store.User{Name: unnamed}
	member := &store.User{Name: unnamed, Memberships: []store.Membership{{Kind: name.Kind, Name: name.Value, Source: store.FromAdmin}}}
	return Opening{Shifts: findShifts(places, m.forUser(nonMember), m.forUser(member)), Partial: partial}
}
