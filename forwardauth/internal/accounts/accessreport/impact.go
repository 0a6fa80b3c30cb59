package accessreport

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"sync"

	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Limits on one comparison.
const (
	maxPeople    = 5000
	maxDecisions = 2_000_000
	maxNamed     = 12 // users who are listed in one Change
)

// Impact says who would gain and who would lose access to what.
type Impact struct {
	Changes []Change
	// Partial says that there were too many people or places to try them all.
	Partial bool
}

// Change is one shift, and those whom it affects.
type Change struct {
	Shift
	// Anyone says that it affects somebody who is not signed in.
	Anyone bool
	// Others says that it affects a user whom no rule names, such as one who is added later.
	Others bool
	// Users names the first few of the affected users.
	Users []string
	// More counts the affected users whom Users leaves out.
	More int
}

func (c *Change) addUser(name string) {
	if len(c.Users) < maxNamed {
		c.Users = append(c.Users, name)
	} else {
		c.More++
	}
}

// Draft holds the state that a change produced, in a transaction that will not be committed.
type Draft struct {
	before Reporter
	after  Reporter
	// owners selects the sites and apps whose decisions may differ for a user who did not change.
	owners ownerFilter
	// changed holds the changed users by id, as they would be. One who would be removed is nil.
	changed map[string]*store.User
	partial bool
}

// NewDraft reads what tx has changed, and no more, because all other writers wait for tx. The reader
// people sees the store as it was before. About is the team or the role that is being changed, if one is.
func NewDraft(before Reporter, people *store.Reader, tx *store.Tx, about registry.Name) (*Draft, error) {
	d := &Draft{before: before, after: before, changed: map[string]*store.User{}}
	ids := tx.ChangedSubjects()
	// After a bulk change, the change log does not say which users changed.
	isBulk := slices.Contains(ids, store.Everything)
	if isBulk || slices.Contains(ids, store.Rules) {
		rules, err := registry.Load(before.Settings, tx.Reader)
		if err != nil {
			return nil, err
		}
		d.after.Rules = rules
	}
	affected := ownersAffectedBy(before.Rules, about)
	grantsChanged := isBulk || !maps.EqualFunc(before.Rules.Roles, d.after.Rules.Roles, slices.Equal)
	d.owners = func(owner registry.Name) bool {
		return grantsChanged && affected(owner) || definitionDiffers(owner, before.Rules, d.after.Rules)
	}
	if isBulk {
		members, err := findCandidates(people, before.Rules.Roles, allVersions(affected, before.Rules), allLists, maxPeople)
		if err != nil {
			return nil, err
		}
		ids = members.ids
		d.partial = members.partial
	}
	users, err := tx.Users().ByIDs(ids)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		d.changed[id] = nil
	}
	for _, user := range users {
		d.changed[user.ID] = user
	}
	return d, nil
}

// definitionDiffers reports whether a site or an app was added, removed or edited.
func definitionDiffers(owner registry.Name, before, after *registry.Snapshot) bool {
	switch owner.Kind {
	case store.SiteDefinition:
		a := before.Site(owner.Value)
		b := after.Site(owner.Value)
		return a != b && (a == nil || b == nil || !reflect.DeepEqual(a.Site, b.Site))
	case store.AppDefinition:
		a := before.App(owner.Value)
		b := after.App(owner.Value)
		return a != b && (a == nil || b == nil || !reflect.DeepEqual(a.App, b.App))
	default:
		return false
	}
}

// comparison collects the shifts of many people into one Change for each shift.
type comparison struct {
	changes   []Change
	indexOf   map[Shift]int
	decisions int
}

// add compares one person's access, and calls record for each Change that affects them.
func (c *comparison) add(places []place, before, after decider, record func(*Change)) {
	for _, p := range places {
		c.decisions += 2 * len(p.samples)
	}
	for _, shift := range findShifts(places, before, after) {
		i, known := c.indexOf[shift]
		if !known {
			i = len(c.changes)
			c.indexOf[shift] = i
			c.changes = append(c.changes, Change{Shift: shift})
		}
		record(&c.changes[i])
	}
}

// Impact compares what each person can open now with what they could open after the change.
func (d *Draft) Impact(people *store.Reader) (Impact, error) {
	users, usersPartial, err := d.usersToCompare(people)
	if err != nil {
		return Impact{}, err
	}
	edited, placesPartial := placesOf(d.owners, d.before.Rules, d.after.Rules)
	partial := d.partial || usersPartial || placesPartial

	c := comparison{indexOf: map[Shift]int{}}
	c.add(edited, d.before.forSubject(nil), d.after.forSubject(nil), func(change *Change) { change.Anyone = true })
	newUser := &store.User{Name: unnamed}
	c.add(edited, d.before.forUser(newUser), d.after.forUser(newUser), func(change *Change) { change.Others = true })

	allPlaces := sync.OnceValues(func() ([]place, bool) { return placesOf(everyOwner, d.before.Rules, d.after.Rules) })
	for _, user := range users {
		if c.decisions > maxDecisions {
			partial = true
			break
		}
		places := edited
		// A change to the user can matter anywhere, also where the rules are the same.
		if user.before != user.after {
			places, placesPartial = allPlaces()
			partial = partial || placesPartial
		}
		c.add(places, d.before.forUser(user.before), d.after.forUser(user.after), func(change *Change) { change.addUser(user.name()) })
	}
	slices.SortStableFunc(c.changes, func(a, b Change) int {
		return cmp.Or(cmp.Compare(a.Effect, b.Effect), cmp.Compare(a.Place, b.Place))
	})
	return Impact{Changes: c.changes, Partial: partial}, nil
}

// userVersions is a user before and after the change. One of the two is nil if the change adds or removes them.
type userVersions struct {
	before *store.User
	after  *store.User
}

func (u userVersions) name() string {
	if u.after == nil {
		return u.before.Name
	}
	return u.after.Name
}

// usersToCompare lists the users whom the draft changed or whom the changed rules name. If those
// rules may admit other users too, it adds up to maxPeople of them. It also reports whether it left any out.
func (d *Draft) usersToCompare(people *store.Reader) ([]userVersions, bool, error) {
	sites := allVersions(d.owners, d.before.Rules, d.after.Rules)
	roles := maps.Clone(d.before.Rules.Roles)
	for role, permissions := range d.after.Rules.Roles {
		roles[role] = slices.Concat(roles[role], permissions)
	}
	named, err := findCandidates(people, roles, sites, allLists, maxPeople)
	if err != nil {
		return nil, false, err
	}
	users, err := people.Users().ByIDs(distinct(named.ids, slices.Collect(maps.Keys(d.changed))))
	if err != nil {
		return nil, false, err
	}
	partial := named.partial
	if named.admitsOthers {
		others, err := people.Users().List(store.UserQuery{Page: store.Page{Limit: maxPeople + 1}})
		if err != nil {
			return nil, false, err
		}
		users = append(users, others...)
		partial = partial || len(others) > maxPeople
	}
	return d.pairWithChanged(users), partial, nil
}

// pairWithChanged pairs each user with what the draft makes of them, and appends the users whom the draft adds.
func (d *Draft) pairWithChanged(users []*store.User) []userVersions {
	var pairs []userVersions
	seen := map[string]bool{}
	for _, user := range users {
		if seen[user.ID] {
			continue
		}
		seen[user.ID] = true
		after, changed := d.changed[user.ID]
		if !changed {
			after = user
		}
		pairs = append(pairs, userVersions{before: user, after: after})
	}
	for id, user := range d.changed {
		if user != nil && !seen[id] {
			pairs = append(pairs, userVersions{after: user})
		}
	}
	return pairs
}
