package accessreport

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

type method struct{ sent, said string }

// methodsOf returns one method of each kind that the rules tell apart.
func methodsOf(versions []*policy.Site) (methods []method) {
	var named []string
	for _, site := range versions {
		for _, level := range site.Paths {
			named = append(named, level.Methods...)
		}
	}
	slices.Sort(named)
	for _, name := range slices.Compact(named) {
		methods = append(methods, method{sent: name, said: name})
	}
	return append(methods, method{sent: "UNNAMED", said: "other methods"})
}

// origin is an address, and the network that it stands for.
type origin struct {
	address netip.Addr
	network string // empty for all the addresses that no rule names
}

func (o origin) String() string { return cmp.Or(o.network, "other addresses") }

// originsOf returns an address from outside the networks that the rules name, and then one from each.
func originsOf(versions ...*policy.Site) []origin {
	var networks []netip.Prefix
	for _, site := range versions {
		for _, level := range levelsOf(site) {
			for _, rule := range rulesIn(level.Allow, level.Deny, level.Require, level.SecondFactorUnless) {
				if rule.Kind == policy.Network {
					networks = append(networks, netip.MustParsePrefix(rule.Value))
				}
			}
		}
	}
	slices.SortFunc(networks, netip.Prefix.Compare)
	networks = slices.Compact(networks)
	// outside finds a candidate that no network narrower than bits has.
	outside := func(bits int, candidates ...netip.Addr) netip.Addr {
		i := slices.IndexFunc(candidates, func(address netip.Addr) bool {
			return !slices.ContainsFunc(networks, func(n netip.Prefix) bool { return n.Bits() > bits && n.Contains(address) })
		})
		return candidates[max(i, 0)]
	}
	origins := []origin{{address: outside(-1, netip.AddrFrom4([4]byte{240}), netip.MustParseAddr("100::"))}}
	for _, network := range networks[:min(len(networks), maxNetworks)] {
		origins = append(origins, origin{address: outside(network.Bits(), network.Addr(), lastIn(network)), network: network.String()})
	}
	return origins
}

// maxNetworks is how many of a site's networks are tried.
const maxNetworks = 50

func lastIn(network netip.Prefix) netip.Addr {
	address := network.Addr().AsSlice()
	for bit := network.Bits(); bit < len(address)*8; bit++ {
		address[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(address)
	return last
}

func rulesIn(lists ...*policy.List) (rules []policy.Rule) {
	for _, list := range lists {
		if list != nil {
			rules = append(rules, list.Rules...)
		}
	}
	return rules
}
