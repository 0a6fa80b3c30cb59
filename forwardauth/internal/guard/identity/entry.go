package identity

import (
	"math"
	"strings"

	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// entry is a cached caller. It holds one pointer, where a Caller holds two dozen:
// with 100,000 of them, walking those would cost the garbage collector a sixth
// of the server's time.
type entry struct {
	facts
	stamp validity.Stamp
	// text is the caller's strings, and then the items of its lists, each ended by a
	// line break, which none can hold.
	text    string
	lengths [11]uint16 // of the strings: finding their ends would cost a tenth of a check
	counts  [6]uint16  // of the items in each list
	flags   [4]bool
}

func (c *Caller) texts() [11]*string {
	h := &c.Headers
	return [...]*string{&c.Audience, &c.Name, &c.Domain, &h[0], &h[1], &h[2], &h[3], &h[4], &h[5], &c.UserID, &c.RecordID}
}

func (c *Caller) lists() [6]*[]string {
	return [...]*[]string{&c.Groups, &c.Roles, &c.Orgs, &c.Scopes, &c.Hosts, &c.Former}
}

func (c *Caller) flags() [4]*bool {
	return [...]*bool{&c.Partial, &c.Program, &c.SecondFactor, &c.NeedsSecondFactor}
}

// pack returns false for a caller that would not come back the same.
func pack(c *Caller, stamp validity.Stamp) (entry, bool) {
	e := entry{facts: c.facts, stamp: stamp}
	var texts string
	for i, text := range c.texts() {
		texts = texts + *text
		e.lengths[i] = uint16(len(*text))
	}
	var items []string
	for i, list := range c.lists() {
		items = append(items, *list...)
		e.counts[i] = uint16(len(*list))
	}
	for i, flag := range c.flags() {
		e.flags[i] = *flag
	}
	e.text = texts + strings.Join(append(items, ""), "\n")
	return e, max(len(texts), len(items)) <= math.MaxUint16 && strings.Count(e.text, "\n") == len(items)
}

func (e *entry) unpack() *Caller {
	// One allocation serves a caller with a few groups and roles.
	room := &struct {
		Caller
		items [4]string
	}{}
	c := &room.Caller
	rest := e.text
	c.facts = e.facts
	for i, text := range c.texts() {
		*text, rest = rest[:e.lengths[i]], rest[e.lengths[i]:]
	}
	items := room.items[:]
	total := 0
	for _, count := range e.counts {
		total += int(count)
	}
	if total > len(items) {
		items = make([]string, total)
	}
	for i, list := range c.lists() {
		*list, items = items[:e.counts[i]:e.counts[i]], items[e.counts[i]:]
		for j := range *list {
			end := strings.IndexByte(rest, '\n')
			(*list)[j] = rest[:end]
			rest = rest[end+1:]
		}
	}
	for i, flag := range c.flags() {
		*flag = e.flags[i]
	}
	return c
}
