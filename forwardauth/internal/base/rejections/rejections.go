// Package rejections counts, in memory, rejected requests that an admin could fix: visits to unknown hosts, and
// sign-ins that a provider's "allow" rules refuse. Requests add to a [List], and package overview periodically moves
// it to the store.
package rejections

import (
	"slices"
	"sync"
)

// The kinds of rejection. These values are stored.
const (
	// UnknownHost is a visit to a host that no site lists. Who is the user who visited it.
	UnknownHost = "unlisted"
	// RejectedSignIn is a sign-in with an email address that a provider's "allow" does not admit. Who is the provider.
	RejectedSignIn = "turned-away"
)

// Limit is the number of distinct rejections kept of each kind. Anonymous clients can cause them, so any more are
// dropped.
const Limit = 100

// Rejection counts the rejections of one kind for one host or email address.
type Rejection struct {
	Kind  string
	Name  string // the host or the email address
	Who   string // the user or the provider, depending on Kind
	Times int64
}

// List holds recent rejections. The zero value is ready to use, and it is safe for concurrent use.
type List struct {
	mutex  sync.Mutex
	byKind map[string][]Rejection
}

// Record counts one rejection.
func (l *List) Record(kind, name, who string) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.byKind == nil {
		l.byKind = map[string][]Rejection{}
	}
	recorded := l.byKind[kind]
	if i := slices.IndexFunc(recorded, func(k Rejection) bool { return k.Name == name }); i >= 0 {
		recorded[i].Who = who
		recorded[i].Times++
	} else if len(recorded) < Limit {
		l.byKind[kind] = append(recorded, Rejection{Kind: kind, Name: name, Who: who, Times: 1})
	}
}

// Take returns the recorded rejections and empties the list.
func (l *List) Take() []Rejection {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	defer clear(l.byKind)
	return slices.Concat(l.byKind[UnknownHost], l.byKind[RejectedSignIn])
}
