// Package registry combines the sites, roles and apps of the config file with those that admins have stored.
// If both define the same name or host, the config file wins.
//
// [Load] returns the result as a [Snapshot], which never changes. [Snapshot.Find] looks up the rules for a host,
// [Snapshot.App] looks up an app, and [Snapshot.Subject] turns a stored user into the subject that rules match.
package registry

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Snapshot is an immutable set of sites, roles and apps, with their compiled rules.
type Snapshot struct {
	config.Vocabulary
	Sites        []*Site // sorted by host
	ConfigRecord ConfigRecord

	byHost            policy.Sites
	declaredHosts     map[string]bool
	providers         []config.Provider
	passwordsOn       bool
	apps              map[string]*App
	appsBySecret      map[string]*App
	namedGroups       map[string]bool
	deniedPermissions map[string]bool
	owners            []owner
	stored            map[Name]bool // roles and apps
	hasMCP            bool
}

// Site is a site as written and as compiled.
type Site struct {
	config.Site
	Declared bool // in the config file
	Rules    *policy.Site
}

// StoredRole is a role's stored form.
type StoredRole struct {
	Permissions []string `json:"permissions"`
}

// Load builds a snapshot from the settings and the store.
func Load(settings *config.Settings, r *store.Reader) (*Snapshot, error) {
	definitions, err := r.Definitions().All()
	if err != nil {
		return nil, err
	}
	snapshot, err := Build(settings, definitions)
	if err != nil {
		return nil, err
	}
	snapshot.ConfigRecord, err = ReadConfigRecord(r)
	return snapshot, err
}

// Build builds a snapshot. A stored definition that cannot be read is an error,
// because skipping it might allow access that it denies.
func Build(settings *config.Settings, definitions []*store.Definition) (*Snapshot, error) {
	s := &Snapshot{
		Vocabulary: config.Vocabulary{
			Catalogue: settings.Permissions,
			Roles:     policy.Roles{config.AdminRole: nil},
			Apps:      map[string]bool{},
		},
		declaredHosts:     map[string]bool{},
		providers:         settings.Providers,
		passwordsOn:       settings.PasswordsOn(),
		apps:              map[string]*App{},
		appsBySecret:      map[string]*App{},
		namedGroups:       map[string]bool{},
		deniedPermissions: map[string]bool{},
		stored:            map[Name]bool{},
	}
	err := decodeEach(definitions, store.RoleDefinition, func(name string, role StoredRole) error {
		s.Roles[name] = role.Permissions
		s.stored[Name{Kind: policy.Role, Value: name}] = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	maps.Copy(s.Roles, settings.Roles)

	// The config file's apps and sites come first, because the first definition of a name wins.
	for _, app := range settings.Apps {
		if err := s.addApp(declaredApp(app), true); err != nil {
			return nil, err
		}
	}
	for _, site := range settings.Sites {
		if err := s.addSite(site.Clone(), true); err != nil {
			return nil, err
		}
	}
	err = decodeEach(definitions, store.AppDefinition, func(_ string, app StoredApp) error {
		return s.addApp(app, false)
	})
	if err != nil {
		return nil, err
	}
	err = decodeEach(definitions, store.SiteDefinition, func(_ string, site config.Site) error {
		return s.addSite(site, false)
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(s.Sites, func(a, b *Site) int { return strings.Compare(a.Rules.Host, b.Rules.Host) })
	return s, nil
}

// decodeEach decodes each definition of one kind, and passes it to add.
func decodeEach[T any](definitions []*store.Definition, kind string, add func(name string, body T) error) error {
	for _, definition := range definitions {
		if definition.Kind != kind {
			continue
		}
		var body T
		if err := json.Unmarshal([]byte(definition.Body), &body); err != nil {
			return fmt.Errorf("stored %s %q: %w", kind, definition.Name, err)
		}
		if err := add(definition.Name, body); err != nil {
			return fmt.Errorf("stored %s %q: %w", kind, definition.Name, err)
		}
	}
	return nil
}

// lenient returns a vocabulary for compiling rules that were validated when they were saved.
// It accepts them even if something that they refer to has since been removed.
func (s *Snapshot) lenient() config.Vocabulary {
	return config.Vocabulary{Roles: s.Roles, Lenient: true}
}

func (s *Snapshot) addSite(written config.Site, declared bool) error {
	rules, err := s.lenient().CompileSite(&written)
	if err != nil {
		return err
	}
	s.addOwner(owner{Name: Name{Kind: store.SiteDefinition, Value: rules.Host}, declared: declared, rules: rules})
	if s.declaredHosts[rules.Host] {
		return nil
	}
	s.declaredHosts[rules.Host] = declared
	s.hasMCP = s.hasMCP || rules.MCP
	s.byHost.Add(rules)
	s.Sites = append(s.Sites, &Site{Site: written, Declared: declared, Rules: rules})
	return nil
}

// Find returns the rules for a host and port, or nil if no site lists them.
func (s *Snapshot) Find(host, port string) *policy.Site {
	site := s.FindHost(host)
	if site != nil && site.Port != "" && site.Port != port {
		return nil
	}
	return site
}

// FindHost is like [Snapshot.Find], but ignores the port.
func (s *Snapshot) FindHost(host string) *policy.Site {
	return s.byHost.Find(host)
}

// FindURL is like [Snapshot.Find] for the host and port of a URL.
func (s *Snapshot) FindURL(u weburl.URL) *policy.Site {
	if u.Port == "" {
		return s.Find(u.Host, weburl.DefaultPort(u.Scheme))
	}
	return s.Find(u.Host, u.Port)
}

// Site returns the site with exactly this host pattern, or nil.
func (s *Snapshot) Site(pattern string) *Site {
	i, found := slices.BinarySearchFunc(s.Sites, pattern, func(site *Site, pattern string) int {
		return strings.Compare(site.Rules.Host, pattern)
	})
	if !found {
		return nil
	}
	return s.Sites[i]
}

// KnowsOrigin reports whether an Origin header names a site or an app.
func (s *Snapshot) KnowsOrigin(origin string) bool {
	parsed, err := weburl.Parse(origin)
	if err != nil {
		return false
	}
	for _, app := range s.apps {
		if app.URL != "" && app.Home.Origin() == parsed.Origin() {
			return true
		}
	}
	return s.FindURL(parsed) != nil
}

// ReferencedFirst moves the groups that any rule names to the front, so that they survive if the list is truncated.
func (s *Snapshot) ReferencedFirst(groups []string) []string {
	var named, others []string
	for _, group := range groups {
		if s.namedGroups[group] {
			named = append(named, group)
		} else {
			others = append(others, group)
		}
	}
	return append(named, others...)
}
