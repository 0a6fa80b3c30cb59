package accessreport

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxDoors bounds the requests that are thought up for one question.
const maxDoors = 20_000

// unnamed stands for a user, a host or a path segment that no rule names.
const unnamed = "~"

// place is a site, an entry of its paths, an app or the admin pages.
type place struct {
	name  string
	doors []door
}

// door is one way into a place: by one method, from one network.
type door struct {
	owner      registry.Name // zero for the admin pages
	host, port string
	request    policy.Request
	method     string // as it is said
	origin     origin
}

func (d door) try(rules *registry.Snapshot, who *policy.Subject) standing {
	switch d.owner.Kind {
	case store.SiteDefinition:
		d.request.Who = who
		return standingOf(rules.Find(d.host, d.port).Decide(d.request))
	case store.AppDefinition:
		if app := rules.App(d.owner.Value); app != nil && who != nil {
			return standingOf(app.Decide(who, d.request.Address))
		}
	default:
		if who != nil && slices.Contains(who.Roles, config.AdminRole) {
			return open
		}
	}
	return shut
}

// describeWays says which of a place's doors are chosen, or nothing if all are.
func (p place) describeWays(chosen func(int) bool) string {
	var methods, origins, someMethods, someOrigins []string
	note := func(list *[]string, item string) {
		if !slices.Contains(*list, item) {
			*list = append(*list, item)
		}
	}
	for i, d := range p.doors {
		note(&methods, d.method)
		note(&origins, d.origin.String())
		if chosen(i) {
			note(&someMethods, d.method)
			note(&someOrigins, d.origin.String())
		}
	}
	var text string
	if len(someMethods) < len(methods) {
		text = ", by " + strings.Join(someMethods, " or ")
	}
	if len(someOrigins) < len(origins) {
		text += ", from " + strings.Join(someOrigins, " or ")
	}
	return text
}

// owners picks sites and apps.
type owners func(registry.Name) bool

func everyOwner(registry.Name) bool { return true }

// ownersTouchedBy picks those whose rules a name has a part in. A role also acts through its permissions.
func ownersTouchedBy(rules *registry.Snapshot, name registry.Name) owners {
	touched := map[registry.Name]bool{{}: name == registry.Name{Kind: policy.Role, Value: config.AdminRole}}
	for _, use := range rules.Uses(func(use registry.Use) bool {
		return use.Name == name || name.Kind == policy.Role && use.Kind == policy.Permission
	}) {
		touched[use.Owner] = true
	}
	return func(owner registry.Name) bool { return touched[owner] }
}

// versions gathers the rules that each chosen site and app has in any of the snapshots.
func versions(chosen owners, snapshots ...*registry.Snapshot) map[registry.Name][]*policy.Site {
	found := map[registry.Name][]*policy.Site{}
	add := func(kind, name string, rules *policy.Site) {
		if owner := (registry.Name{Kind: kind, Value: name}); chosen(owner) {
			found[owner] = append(found[owner], rules)
		}
	}
	for _, snapshot := range snapshots {
		for _, site := range snapshot.Sites {
			add(store.SiteDefinition, site.Rules.Host, site.Rules)
		}
		for _, app := range snapshot.AllApps() {
			add(store.AppDefinition, app.Name, app.Rules())
		}
	}
	// Where a site comes or goes, a wildcard stands in for it.
	for owner, rules := range found {
		for _, snapshot := range snapshots {
			if standIn := snapshot.FindHost(
				sampleHost(owner.Value),
			); owner.Kind == store.SiteDefinition && standIn != nil &&
				standIn.Host != owner.Value {
				found[owner] = append(rules, standIn)
			}
		}
	}
	return found
}

func sampleHost(pattern string) string { return strings.Replace(pattern, "*", unnamed, 1) }

// placesOf lists the places of the chosen owners, and reports whether it stopped at maxDoors.
func placesOf(chosen owners, snapshots ...*registry.Snapshot) (places []place, partial bool) {
	if chosen(registry.Name{}) {
		places = append(places, place{name: "the admin pages", doors: []door{{}}})
	}
	all := versions(chosen, snapshots...)
	doors := 0
	for _, owner := range slices.SortedFunc(maps.Keys(all), func(a, b registry.Name) int {
		return cmp.Or(cmp.Compare(b.Kind, a.Kind), cmp.Compare(a.Value, b.Value))
	}) {
		for p := range placesIn(owner, all[owner]) {
			doors += len(p.doors)
			if doors > maxDoors {
				return places, true
			}
			places = append(places, p)
		}
	}
	return places, false
}

func placesIn(owner registry.Name, versions []*policy.Site) iter.Seq[place] {
	methods := methodsOf(versions)
	origins := originsOf(versions...)
	return func(yield func(place) bool) {
		seen := map[string]bool{}
		for _, site := range versions {
			host := strings.TrimSuffix(owner.Value+":"+site.Port, ":")
			if owner.Kind == store.AppDefinition {
				host = "the app " + owner.Value
			}
			for _, level := range levelsOf(site) {
				p := place{name: host + level.Place()}
				path := level.Sample(unnamed)
				if seen[host+path] {
					continue
				}
				seen[host+path] = true
				for _, method := range methods {
					for _, from := range origins {
						request := policy.Request{Method: method.sent, Path: path, Address: from.address}
						p.doors = append(p.doors, door{
							owner:   owner,
							host:    sampleHost(owner.Value),
							port:    cmp.Or(site.Port, "443"),
							request: request,
							method:  method.said,
							origin:  from,
						})
					}
				}
				if !yield(p) {
					return
				}
			}
		}
	}
}

func levelsOf(site *policy.Site) []*policy.Level {
	return append([]*policy.Level{&site.Level}, site.Paths...)
}
