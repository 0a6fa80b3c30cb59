package identity

import (
	"math"
	"strings"

	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// The numbers of a caller's strings, lists and flags that an entry stores.
const (
	stringCount = 11
	listCount   = 6
	flagCount   = 4
)

// entry is a caller in the packed form that the cache stores. It contains one pointer, whereas a Caller contains two
// dozen. With 100,000 cached callers, the garbage collector would spend a sixth of the server's time following those.
type entry struct {
	scalars
	stamp validity.Timestamp
	// text holds the caller's strings one after another, and then the items of its lists, each followed by a newline.
	text string
	// lengths holds the length of each string. Searching for separators instead would make a check a tenth slower.
	lengths [stringCount]uint16
	// counts holds the number of items in each list.
	counts [listCount]uint16
	flags  [flagCount]bool
}

// size returns the memory that the entry takes, in bytes.
func (e *entry) size() int64 {
	return int64(entryOverhead + len(e.text))
}

// stringFields, listFields and flagFields give the fields that are packed, in the order in which they are packed.
func (c *Caller) stringFields() [stringCount]*string {
	return [...]*string{
		&c.Audience, &c.Name, &c.Domain,
		&c.Headers[UserHeader], &c.Headers[EmailHeader], &c.Headers[NameHeader],
		&c.Headers[GroupsHeader], &c.Headers[RolesHeader], &c.Headers[ExpiryHeader],
		&c.UserID, &c.RecordID,
	}
}

func (c *Caller) listFields() [listCount]*[]string {
	return [...]*[]string{&c.Groups, &c.Roles, &c.Orgs, &c.Scopes, &c.Hosts, &c.Former}
}

func (c *Caller) flagFields() [flagCount]*bool {
	return [...]*bool{&c.Partial, &c.Program, &c.SecondFactor, &c.NeedsSecondFactor}
}

// pack converts a caller to an entry. It returns false if unpack would not restore the same caller, because the caller
// is too large or one of its values contains a newline. Such a caller must not be cached.
func pack(c *Caller, stamp validity.Timestamp) (entry, bool) {
	e := entry{scalars: c.scalars, stamp: stamp}
	var joinedStrings string
	for i, field := range c.stringFields() {
		joinedStrings += *field
		e.lengths[i] = uint16(len(*field))
	}
	var items []string
	for i, list := range c.listFields() {
		items = append(items, *list...)
		e.counts[i] = uint16(len(*list))
	}
	for i, flag := range c.flagFields() {
		e.flags[i] = *flag
	}
	// The empty last element puts a newline after the last item.
	e.text = joinedStrings + strings.Join(append(items, ""), "\n")

	fitsCounters := len(joinedStrings) <= math.MaxUint16 && len(items) <= math.MaxUint16
	hasStrayNewline := strings.Count(e.text, "\n") != len(items)
	return e, fitsCounters && !hasStrayNewline
}

// unpack returns a new caller, whose strings share the entry's text.
func (e *entry) unpack() *Caller {
	// A caller with few groups and roles takes a single allocation, which includes the items of its lists.
	allocation := &struct {
		caller Caller
		items  [4]string
	}{}
	c := &allocation.caller
	c.scalars = e.scalars

	rest := e.text
	for i, field := range c.stringFields() {
		length := e.lengths[i]
		*field = rest[:length]
		rest = rest[length:]
	}

	itemCount := 0
	for _, count := range e.counts {
		itemCount += int(count)
	}
	items := allocation.items[:]
	if itemCount > len(items) {
		items = make([]string, itemCount)
	}
	for i, field := range c.listFields() {
		count := e.counts[i]
		list := items[:count:count] // the capacity is limited so that an append cannot overwrite the next list
		items = items[count:]
		for j := range list {
			end := strings.IndexByte(rest, '\n')
			list[j] = rest[:end]
			rest = rest[end+1:]
		}
		*field = list
	}

	for i, flag := range c.flagFields() {
		*flag = e.flags[i]
	}
	return c
}
