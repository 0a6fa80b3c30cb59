package registry

import (
	"hash/crc32"
	"maps"
	"reflect"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Parts is a set of the parts of a snapshot on which a remembered caller can rest.
// Sites are none of them: their rules are applied afresh to each request.
type Parts uint64

// The parts. Apps share the other bits.
const (
	// GroupOrder is what [Snapshot.NamedFirst] goes by.
	GroupOrder  Parts = 1 << iota
	heldRoles         // that the roles go on existing
	formerRoles       // what roles grant or granted, and which of that is denied
	firstAppBit = iota
)

// AppPart is an app's secret, scopes and rules.
func AppPart(name string) Parts {
	return 1 << (firstAppBit + crc32.ChecksumIEEE([]byte(name))%(64-firstAppBit))
}

// PartsBehind returns those on which a result of [Snapshot.Subject] rests.
func PartsBehind(who *policy.Subject) (parts Parts) {
	if len(who.Roles) > 0 {
		parts |= heldRoles
	}
	if len(who.Former) > 0 {
		parts |= formerRoles
	}
	return parts
}

// ChangedSince returns the parts that differ from those of an older snapshot of the same settings.
func (s *Snapshot) ChangedSince(old *Snapshot) (parts Parts) {
	if !maps.Equal(s.namedGroups, old.namedGroups) {
		parts |= GroupOrder
	}
	for role := range old.Roles {
		if _, exists := s.Roles[role]; !exists {
			parts |= heldRoles
		}
	}
	same := func(a, b policy.Roles) bool { return maps.EqualFunc(a, b, slices.Equal) }
	if !maps.Equal(s.deniedPermissions, old.deniedPermissions) ||
		!same(s.Roles, old.Roles) || !same(s.Past.Roles, old.Past.Roles) || !same(s.Past.FormerRoles, old.Past.FormerRoles) {
		parts |= formerRoles
	}
	for name, app := range old.apps {
		// The compiled rules count too: a permission in them stands for the roles that grant it.
		if !reflect.DeepEqual(s.apps[name], app) || s.Past.Apps[name] != old.Past.Apps[name] {
			parts |= AppPart(name)
		}
	}
	return parts
}
