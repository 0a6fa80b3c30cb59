// Package rejections remembers, for a moment, refusals that an admin could mend.
package rejections

import (
	"slices"
	"sync"
)

// The kinds.
const (
	// Unlisted is a host that no site lists. Who is the user who met it.
	Unlisted = "unlisted"
	// TurnedAway is an email that a provider's "allow" does not admit. Who is the provider.
	TurnedAway = "turned-away"
)

// Limit is how many different knocks of a kind are kept. Strangers can cause them, so more are dropped.
const Limit = 100

// Knock is one kind of refusal, for one host or email.
type Knock struct {
	Kind, Name, Who string
	Times           int64
}

// List is safe for concurrent use.
type List struct {
	mutex  sync.Mutex
	byKind map[string][]Knock
}

// Note counts a knock.
func (l *List) Note(kind, name, who string) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.byKind == nil {
		l.byKind = map[string][]Knock{}
	}
	knocks := l.byKind[kind]
	if i := slices.IndexFunc(knocks, func(k Knock) bool { return k.Name == name }); i >= 0 {
		knocks[i].Who = who
		knocks[i].Times = knocks[i].Times + 1
	} else if len(knocks) < Limit {
		l.byKind[kind] = append(knocks, Knock{Kind: kind, Name: name, Who: who, Times: 1})
	}
}

// Take returns the knocks, and forgets them.
func (l *List) Take() []Knock {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	defer clear(l.byKind)
	return slices.Concat(l.byKind[Unlisted], l.byKind[TurnedAway])
}
