package caddyplugin

import (
	"errors"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/postern/postern/forwardauth"
)

// sitesOf gives each guard's rules to the hosts of the routes around it. Rules
// for which there is no host are an error: leaving them out could open a site.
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
			if !slices.ContainsFunc(sites, func(other forwardauth.Site) bool { return other.Host == host && reflect.DeepEqual(other, site) }) {
				sites = append(sites, site)
			}
		}
	}
	return sites, nil
}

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
func hostsOf(route caddyhttp.Route, outer []string) (hosts []string) {
	if len(route.MatcherSets) == 0 {
		return outer
	}
	for _, set := range route.MatcherSets {
		named := outer
		for _, matcher := range set {
			if matched, is := matcher.(*caddyhttp.MatchHost); is {
				named = *matched
			}
		}
		hosts = append(hosts, named...)
	}
	return hosts
}
