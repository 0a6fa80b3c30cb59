// Package accessreport tells who can open what, and how a change would alter that. It has
// no rules of its own: it thinks up requests, and puts each to the real evaluator.
package accessreport

import (
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Moment is the rules at one time.
type Moment struct {
	Settings *config.Settings
	Rules    *registry.Snapshot
}

// Subject describes a user as they would come: a person with a password, or a service account with a token.
func (m Moment) Subject(user *store.User) *policy.Subject {
	who := m.Rules.Subject(user)
	who.Program = user.Service
	who.NeedsSecondFactor = m.Settings.NeedsSecondFactor(&who)
	return &who
}

// standing is how far someone gets.
type standing uint8

const (
	shut standing = iota
	afterFactor
	open
)

func standingOf(verdict policy.Verdict) standing {
	switch verdict.Outcome {
	case policy.Allow:
		return open
	case policy.StepUp:
		return afterFactor
	default:
		return shut
	}
}

// visitor tells how far one person gets through a door.
type visitor func(door) standing

func outsider(door) standing { return shut }

// as returns the visitor that a user is. One who is gone or shut out opens nothing as themselves.
func (m Moment) as(user *store.User) visitor {
	if user == nil || !user.Active() {
		return outsider
	}
	return m.asSubject(m.Subject(user))
}

func (m Moment) asSubject(who *policy.Subject) visitor {
	return func(d door) standing { return d.try(m.Rules, who) }
}

// Shift is one difference in what somebody can open.
type Shift struct {
	Place  string
	Effect Effect
}

// Effect is the kind of a difference.
type Effect int

// The effects, from the one that most needs a look.
const (
	Gains Effect = iota
	GainsWithFactor
	DropsFactor
	Loses
	NeedsFactor
	unchanged
)

func effectOf(before, after standing) Effect {
	switch {
	case before == after:
		return unchanged
	case after == shut:
		return Loses
	case before == shut && after == open:
		return Gains
	case before == shut:
		return GainsWithFactor
	case after == open:
		return DropsFactor
	}
	return NeedsFactor
}

// shifts compares two visitors. A place is named alone if all ways into it changed alike, and else with each way that did.
func shifts(places []place, before, after visitor) (found []Shift) {
	var effects []Effect
	for _, p := range places {
		effects = effects[:0]
		for _, d := range p.doors {
			effects = append(effects, effectOf(before(d), after(d)))
		}
		for effect := range unchanged {
			if slices.Contains(effects, effect) {
				found = append(found, Shift{Place: p.name + p.describeWays(func(i int) bool { return effects[i] == effect }), Effect: effect})
			}
		}
	}
	return found
}

// Opening is what somebody, or a membership, opens.
type Opening struct {
	Shifts []Shift
	// Partial says that there were too many places to try them all.
	Partial bool
}

// OpensFor lists what a user can open.
func (m Moment) OpensFor(user *store.User) Opening {
	places, partial := placesOf(everyOwner, m.Rules)
	return Opening{Shifts: shifts(places, outsider, m.as(user)), Partial: partial}
}

// OpenedBy lists what a group, an organisation or a role opens and shuts for someone who has nothing else.
func (m Moment) OpenedBy(name registry.Name) Opening {
	places, partial := placesOf(ownersTouchedBy(m.Rules, name), m.Rules)
	member := &store.User{Name: unnamed, Memberships: []store.Membership{{Kind: name.Kind, Name: name.Value, Source: store.FromAdmin}}}
	return Opening{Shifts: shifts(places, m.as(&store.User{Name: unnamed}), m.as(member)), Partial: partial}
}
