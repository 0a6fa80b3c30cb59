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
	maxNamed     = 12
)

// Impact is who would gain and who would lose access to what.
type Impact struct {
	Changes []Change
	// Partial says that there were too many people or places to try them all.
	Partial bool
}

// Change is one shift, and those to whom it happens.
type Change struct {
	Shift
	Anyone bool     // it happens to somebody who is not signed in
	Others bool     // and to a user whom no rule names, such as tomorrow's
	Users  []string // the first few
	More   int
}

// Draft is what a change left in a transaction that will not be committed.
type Draft struct {
	before, after Moment
	owners        owners                 // whose rules differ
	changed       map[string]*store.User // by id, as they would be; nil for one who would be gone
	partial       bool
}

// NewDraft reads what tx has changed, and no more, since all other writers wait for it.
// People sees the store as it was. About is the team or role that is being changed, if one is.
func NewDraft(before Moment, people *store.Reader, tx *store.Tx, about registry.Name) (*Draft, error) {
	d := &Draft{before: before, after: before, changed: map[string]*store.User{}}
	ids := tx.Subjects()
	wide := slices.Contains(ids, store.Everything)
	if wide || slices.Contains(ids, store.Rules) {
		var err error
		if d.after.Rules, err = registry.Load(before.Settings, tx.Reader); err != nil {
			return nil, err
		}
	}
	touched := ownersTouchedBy(before.Rules, about)
	d.owners = func(owner registry.Name) bool {
		return touched(owner) && (wide || !maps.EqualFunc(before.Rules.Roles, d.after.Rules.Roles, slices.Equal)) ||
			differs(owner, before.Rules, d.after.Rules)
	}
	if wide { // the log does not say who
		members, err := findNamed(
			people,
			before.Rules.Roles,
			slices.Concat(slices.Collect(maps.Values(versions(touched, before.Rules)))...),
			true,
			maxPeople,
		)
		if err != nil {
			return nil, err
		}
		ids = members.ids
		d.partial = members.partial
	}
	for _, id := range ids {
		d.changed[id] = nil
	}
	users, err := tx.Users().ByIDs(ids)
	for _, user := range users {
		d.changed[user.ID] = user
	}
	return d, err
}

func differs(owner registry.Name, before, after *registry.Snapshot) bool {
	switch owner.Kind {
	case store.SiteDefinition:
		a := before.Site(owner.Value)
		b := after.Site(owner.Value)
		return a != b && (a == nil || b == nil || !reflect.DeepEqual(a.Site, b.Site))
	case store.AppDefinition:
		a := before.App(owner.Value)
		b := after.App(owner.Value)
		return a != b && (a == nil || b == nil || !reflect.DeepEqual(a.App, b.App))
	}
	return false
}

// Impact compares what each person can open now with what they could.
func (d *Draft) Impact(people *store.Reader) (Impact, error) {
	users, partial, err := d.concerned(people)
	if err != nil {
		return Impact{}, err
	}
	edited, cut := placesOf(d.owners, d.before.Rules, d.after.Rules)
	impact := Impact{Partial: d.partial || partial || cut}
	at := map[Shift]int{}
	decisions := 0
	compare := func(places []place, before, after visitor, note func(*Change)) {
		for _, p := range places {
			decisions += 2 * len(p.doors)
		}
		for _, shift := range shifts(places, before, after) {
			if _, known := at[shift]; !known {
				at[shift] = len(impact.Changes)
				impact.Changes = append(impact.Changes, Change{Shift: shift})
			}
			note(&impact.Changes[at[shift]])
		}
	}
	compare(edited, d.before.asSubject(nil), d.after.asSubject(nil), func(c *Change) { c.Anyone = true })
	compare(edited, d.before.as(&store.User{Name: unnamed}), d.after.as(&store.User{Name: unnamed}), func(c *Change) { c.Others = true })

	everywhere := sync.OnceValues(func() ([]place, bool) { return placesOf(everyOwner, d.before.Rules, d.after.Rules) })
	for _, pair := range users {
		if decisions > maxDecisions {
			impact.Partial = true
			break
		}
		places := edited
		if pair.before != pair.after {
			places, cut = everywhere()
			impact.Partial = impact.Partial || cut
		}
		compare(places, d.before.as(pair.before), d.after.as(pair.after), func(c *Change) {
			if len(c.Users) < maxNamed {
				c.Users = append(c.Users, cmp.Or(pair.after, pair.before).Name)
			} else {
				c.More++
			}
		})
	}
	slices.SortStableFunc(
		impact.Changes,
		func(a, b Change) int { return cmp.Or(cmp.Compare(a.Effect, b.Effect), cmp.Compare(a.Place, b.Place)) },
	)
	return impact, nil
}

// pair is a user before and after. Either may be nil.
type pair struct{ before, after *store.User }

// concerned lists those whom the draft changed or whom the changed rules name, and then, if the rules admit others, some of those.
func (d *Draft) concerned(people *store.Reader) (pairs []pair, partial bool, err error) {
	sites := slices.Concat(slices.Collect(maps.Values(versions(d.owners, d.before.Rules, d.after.Rules)))...)
	roles := maps.Clone(d.before.Rules.Roles)
	for role, permissions := range d.after.Rules.Roles {
		roles[role] = slices.Concat(roles[role], permissions)
	}
	candidates, err := findNamed(people, roles, sites, true, maxPeople)
	if err != nil {
		return nil, false, err
	}
	users, err := people.Users().ByIDs(distinct(candidates.ids, slices.Collect(maps.Keys(d.changed))))
	partial = candidates.partial
	if err == nil && candidates.open {
		var others []*store.User
		others, err = people.Users().List(store.UserQuery{Page: store.Page{Limit: maxPeople + 1}})
		users = append(users, others...)
		partial = partial || len(others) > maxPeople
	}
	seen := map[string]bool{}
	for _, user := range users {
		after, changed := d.changed[user.ID]
		if !changed {
			after = user
		}
		if !seen[user.ID] {
			pairs = append(pairs, pair{before: user, after: after})
			seen[user.ID] = true
		}
	}
	for id, user := range d.changed {
		if user != nil && !seen[id] {
			pairs = append(pairs, pair{after: user})
		}
	}
	return pairs, partial, err
}
