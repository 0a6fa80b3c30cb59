package validity

import (
	"strconv"
	"testing"
)

func TestAChangeOutdatesFewOthers(t *testing.T) {
	const users, changes = 1_000_000, 1000
	view := NewView(users)
	before := view.Timestamp()
	outdated := 0
	for i := range changes {
		view.Invalidate(strconv.Itoa(i))
	}
	for i := range users {
		if holds := view.IsCurrent(view.WithDependencies(before, strconv.Itoa(i), 0)); holds && i < changes {
			t.Fatalf("user %d was not forgotten", i)
		} else if !holds {
			outdated++
		}
	}
	if outdated > 3*changes {
		t.Errorf("%d changes outdated %d users", changes, outdated)
	}
}
