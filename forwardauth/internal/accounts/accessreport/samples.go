package accessreport

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

// This file chooses the methods and the client addresses of sample requests.

// maxNetworks is how many of a site's networks are tried.
const maxNetworks = 50

// method is an HTTP method to send, and what a report calls it.
type method struct {
	name  string
	label string
}

// methodsOf returns each method that the rules name, and one that stands for all other methods.
func methodsOf(versions []*policy.Site) []method {
	var names []string
	for _, site := range versions {
		for _, level := range site.Paths {
			names = append(names, level.Methods...)
		}
	}
	var methods []method
	for _, name := range distinct(names) {
		methods = append(methods, method{name: name, label: name})
	}
	return append(methods, method{name: "UNNAMED", label: "other methods"})
}

// source is a client address, and the network that it stands for.
type source struct {
	address netip.Addr
	// network is empty for the address that stands for all those that no rule names.
	network string
}

func (s source) String() string {
	return cmp.Or(s.network, "other addresses")
}

// sourcesOf returns an address from outside the networks that the rules name, and then one from each of those networks.
func sourcesOf(versions ...*policy.Site) []source {
	networks := networksOf(versions)
	// These two addresses are reserved, so rules are unlikely to name them.
	outside := avoidNarrower(networks, -1, netip.MustParseAddr("240.0.0.0"), netip.MustParseAddr("100::"))
	sources := []source{{address: outside}}
	for _, network := range networks[:min(len(networks), maxNetworks)] {
		address := avoidNarrower(networks, network.Bits(), network.Addr(), lastAddressIn(network))
		sources = append(sources, source{address: address, network: network.String()})
	}
	return sources
}

// networksOf lists the networks that the rules name, sorted.
func networksOf(versions []*policy.Site) []netip.Prefix {
	var networks []netip.Prefix
	for _, site := range versions {
		for _, level := range levelsOf(site) {
			for _, rule := range allLists(level) {
				if rule.Kind == policy.Network {
					networks = append(networks, netip.MustParsePrefix(rule.Value))
				}
			}
		}
	}
	slices.SortFunc(networks, netip.Prefix.Compare)
	return slices.Compact(networks)
}

// avoidNarrower returns the first address that is in no network with a prefix longer than bits. Failing that, it returns the first address.
func avoidNarrower(networks []netip.Prefix, bits int, addresses ...netip.Addr) netip.Addr {
	for _, address := range addresses {
		inNarrower := slices.ContainsFunc(networks, func(network netip.Prefix) bool {
			return network.Bits() > bits && network.Contains(address)
		})
		if !inNarrower {
			return address
		}
	}
	return addresses[0]
}

func lastAddressIn(network netip.Prefix) netip.Addr {
	address := network.Addr().AsSlice()
	for bit := network.Bits(); bit < len(address)*8; bit++ {
		address[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(address) // the slice came from an address, so its length is valid
	return last
}
