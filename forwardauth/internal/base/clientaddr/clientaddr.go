// Package clientaddr spells and groups clients' addresses.
package clientaddr

import "net/netip"

// Text spells an address; an unknown one is "".
func Text(address netip.Addr) string {
	if !address.IsValid() {
		return ""
	}
	return address.String()
}

// Network returns what counts as one client: an IPv4 address or an IPv6 /64.
func Network(address netip.Addr) netip.Prefix {
	network, _ := address.Prefix(min(address.BitLen(), 64))
	return network
}
