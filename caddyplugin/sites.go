package caddyplugin

import (
	"errors"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/postern/postern/forwardauth"
)

// sitesOf makes a site for each host of the routes that enclose a guard with rules. Rules without a host are an error,
// because ignoring them could leave a site open.
func sitesOf(servers map[string]*caddyhttp.Server, guards []*Guard) ([]forwardauth.Site, error) {
	hosts := map[*Guard][]string{}
	for _, server := range servers {
		findGuards(server.Routes, nil, hosts)
	}
	var sites []forwardauth.Site
	for _, guard := range guards {
		if guard.Host != "" {
			hosts[guard] = []string{guard.Host}
		}
		if len(hosts[guard]) == 0 {
			return nil, errors.New(`a postern directive has rules, but its site block names no host: add "host NAME" to the directive`)
		}
		for _, host := range hosts[guard] {
			site := guard.Site
			site.Host = host
			// A block with several ports or schemes yields the same guard for each.
			isDuplicate := slices.ContainsFunc(sites, func(other forwardauth.Site) bool {
				return other.Host == host && reflect.DeepEqual(other, site)
			})
			if !isDuplicate {
				sites = append(sites, site)
			}
		}
	}
	return sites, nil
}

// findGuards records the hosts of each guard in the routes. outer holds the hosts of the enclosing route.
func findGuards(routes caddyhttp.RouteList, outer []string, hosts map[*Guard][]string) {
	for _, route := range routes {
		inner := hostsOf(route, outer)
		for _, handler := range route.Handlers {
			switch handler := handler.(type) {
			case *Guard:
				hosts[handler] = inner
			case *caddyhttp.Subroute:
				findGuards(handler.Routes, inner, hosts)
			}
		}
	}
}

// hostsOf returns the hosts that can reach a route. Its matcher sets are alternatives.
func hostsOf(route caddyhttp.Route, outer []string) []string {
	if len(route.MatcherSets) == 0 {
		return outer
	}
	var hosts []string
	for _, set := range route.MatcherSets {
		named := outer
		for _, matcher := range set {
			if matched, ok := matcher.(*caddyhttp.MatchHost); ok {
				named = *matched
			}
		}
		hosts = append(hosts, named...)
	}
	return hosts
}
