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

// maxSamples bounds the sample requests that are generated for one question.
const maxSamples = 20_000

// unnamed stands for a user, a host or a path segment that no rule names.
const unnamed = "~"

// adminPages stands for the admin pages where an owner is expected. Any other owner is a site or an app.
var adminPages = registry.Name{}

// place is a site, an entry of its paths, an app or the admin pages.
type place struct {
	name    string
	samples []sample
}

// sample is one request to a place, by one method and from one network.
type sample struct {
	owner       registry.Name
	host        string
	port        string
	request     policy.Request
	methodLabel string
	source      source
}

// decide puts the sample to the rules. Who is nil for somebody who is not signed in.
func (s sample) decide(rules *registry.Snapshot, who *policy.Subject) access {
	switch {
	case s.owner.Kind == store.SiteDefinition:
		s.request.Who = who
		return accessOf(rules.Find(s.host, s.port).Decide(s.request))
	case who == nil:
		return denied
	case s.owner.Kind == store.AppDefinition:
		app := rules.App(s.owner.Value)
		if app == nil {
			return denied
		}
		return accessOf(app.Decide(who, s.request.Address))
	case s.owner == adminPages && slices.Contains(who.Roles, config.AdminRole):
		return allowed
	default:
		return denied
	}
}

// describeSamples names the methods and the networks of the chosen samples. It returns "" if those are all that the place has.
func (p place) describeSamples(chosen func(index int) bool) string {
	var allMethods, allSources, methods, sources []string
	for i, s := range p.samples {
		allMethods = appendMissing(allMethods, s.methodLabel)
		allSources = appendMissing(allSources, s.source.String())
		if chosen(i) {
			methods = appendMissing(methods, s.methodLabel)
			sources = appendMissing(sources, s.source.String())
		}
	}
	var text string
	if len(methods) < len(allMethods) {
		text = ", by " + strings.Join(methods, " or ")
	}
	if len(sources) < len(allSources) {
		text += ", from " + strings.Join(sources, " or ")
	}
	return text
}

func appendMissing(list []string, item string) []string {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// ownerFilter selects among the sites, the apps and the admin pages.
type ownerFilter func(registry.Name) bool

func everyOwner(registry.Name) bool {
	return true
}

// ownersAffectedBy selects the owners whose rules mention a name. A role can also matter wherever a rule names a permission.
func ownersAffectedBy(rules *registry.Snapshot, name registry.Name) ownerFilter {
	affected := map[registry.Name]bool{}
	affected[adminPages] = name == registry.Name{Kind: policy.Role, Value: config.AdminRole}
	uses := rules.References(func(use registry.Reference) bool {
		return use.Name == name || name.Kind == policy.Role && use.Kind == policy.Permission
	})
	for _, use := range uses {
		affected[use.Owner] = true
	}
	return func(owner registry.Name) bool { return affected[owner] }
}

// versionsByOwner gathers the rules that each chosen site and app has in any of the snapshots.
func versionsByOwner(chosen ownerFilter, snapshots ...*registry.Snapshot) map[registry.Name][]*policy.Site {
	found := map[registry.Name][]*policy.Site{}
	add := func(kind, name string, rules *policy.Site) {
		owner := registry.Name{Kind: kind, Value: name}
		if chosen(owner) {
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
	// In a snapshot that lacks a site, a wildcard site may decide for its host.
	for owner, rules := range found {
		if owner.Kind != store.SiteDefinition {
			continue
		}
		for _, snapshot := range snapshots {
			wildcard := snapshot.FindHost(sampleHost(owner.Value))
			if wildcard != nil && wildcard.Host != owner.Value {
				found[owner] = append(rules, wildcard)
			}
		}
	}
	return found
}

// allVersions is versionsByOwner as one list.
func allVersions(chosen ownerFilter, snapshots ...*registry.Snapshot) []*policy.Site {
	var all []*policy.Site
	for _, versions := range versionsByOwner(chosen, snapshots...) {
		all = append(all, versions...)
	}
	return all
}

func sampleHost(pattern string) string {
	return strings.Replace(pattern, "*", unnamed, 1)
}

// placesOf lists the places of the chosen owners, sites before apps, and reports whether it stopped at maxSamples.
func placesOf(chosen ownerFilter, snapshots ...*registry.Snapshot) ([]place, bool) {
	var places []place
	if chosen(adminPages) {
		places = append(places, place{name: "the admin pages", samples: []sample{{owner: adminPages}}})
	}
	versions := versionsByOwner(chosen, snapshots...)
	owners := slices.SortedFunc(maps.Keys(versions), func(a, b registry.Name) int {
		return cmp.Or(cmp.Compare(b.Kind, a.Kind), cmp.Compare(a.Value, b.Value))
	})
	samples := 0
	for _, owner := range owners {
		for p := range placesIn(owner, versions[owner]) {
			samples += len(p.samples)
			if samples > maxSamples {
				return places, true
			}
			places = append(places, p)
		}
	}
	return places, false
}

// placesIn generates one place for each level that any version of a site or an app has.
func placesIn(owner registry.Name, versions []*policy.Site) iter.Seq[place] {
	methods := methodsOf(versions)
	sources := sourcesOf(versions...)
	return func(yield func(place) bool) {
		seen := map[string]bool{}
		for _, site := range versions {
			name := strings.TrimSuffix(owner.Value+":"+site.Port, ":")
			if owner.Kind == store.AppDefinition {
				name = "the app " + owner.Value
			}
			for _, level := range levelsOf(site) {
				path := level.Sample(unnamed)
				if seen[name+path] {
					continue
				}
				seen[name+path] = true
				base := sample{owner: owner, host: sampleHost(owner.Value), port: cmp.Or(site.Port, "443"), request: policy.Request{Path: path}}
				if !yield(place{name: name + level.Place(), samples: base.variants(methods, sources)}) {
					return
				}
			}
		}
	}
}

// variants returns a copy of the sample for each method from each source.
func (s sample) variants(methods []method, sources []source) []sample {
	var samples []sample
	for _, method := range methods {
		for _, from := range sources {
			s.request.Method = method.name
			s.request.Address = from.address
			s.methodLabel = method.label
			s.source = from
			samples = append(samples, s)
		}
	}
	return samples
}

func levelsOf(site *policy.Site) []*policy.Level {
	return append([]*policy.Level{&site.Level}, site.Paths...)
}
