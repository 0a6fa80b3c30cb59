package registry

import (
	"hash/crc32"
	"maps"
	"reflect"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// Dependencies is a bit set of the parts of a snapshot on which a cached caller can depend.
// Sites are not among them, because their rules are evaluated for every request.
type Dependencies uint64

// The fixed dependencies. Apps are hashed to the remaining bits.
const (
	// GroupOrder is the set of groups that [Snapshot.ReferencedFirst] puts first.
	GroupOrder Dependencies = 1 << iota
	// heldRoles is the continued existence of all roles.
	heldRoles
	// formerRoles is the permissions that roles grant or used to grant, and which of them deny rules refer to.
	formerRoles
	firstAppBit = iota
)

// AppDependency returns the dependency on an app's secret, scopes and rules.
func AppDependency(name string) Dependencies {
	return 1 << (firstAppBit + crc32.ChecksumIEEE([]byte(name))%(64-firstAppBit))
}

// SubjectDependencies returns the dependencies of a result of [Snapshot.Subject].
func SubjectDependencies(who *policy.Subject) Dependencies {
	var dependencies Dependencies
	if len(who.Roles) > 0 {
		dependencies |= heldRoles
	}
	if len(who.Former) > 0 {
		dependencies |= formerRoles
	}
	return dependencies
}

// ChangedSince returns the dependencies that have changed since an older snapshot with the same settings.
func (s *Snapshot) ChangedSince(old *Snapshot) Dependencies {
	var changed Dependencies
	if !maps.Equal(s.namedGroups, old.namedGroups) {
		changed |= GroupOrder
	}
	for role := range old.Roles {
		if _, exists := s.Roles[role]; !exists {
			changed |= heldRoles
		}
	}
	samePermissions := maps.Equal(s.deniedPermissions, old.deniedPermissions) &&
		sameRoles(s.Roles, old.Roles) &&
		sameRoles(s.ConfigRecord.Roles, old.ConfigRecord.Roles) &&
		sameRoles(s.ConfigRecord.FormerRoles, old.ConfigRecord.FormerRoles)
	if !samePermissions {
		changed |= formerRoles
	}
	for name, app := range old.apps {
		// This also compares the compiled rules, in which each permission has been resolved to the roles that grant it.
		if !reflect.DeepEqual(s.apps[name], app) || s.ConfigRecord.Apps[name] != old.ConfigRecord.Apps[name] {
			changed |= AppDependency(name)
		}
	}
	return changed
}

func sameRoles(a, b policy.Roles) bool {
	return maps.EqualFunc(a, b, slices.Equal)
}
