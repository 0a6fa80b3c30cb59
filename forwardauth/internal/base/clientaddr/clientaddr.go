// Package clientaddr formats client IP addresses for logs and records ([Text]), and groups them into networks for rate
// limits and session binding ([Network]).
package clientaddr

import "net/netip"

// Text formats an address. It returns "" for the zero address, which means that the client is unknown.
func Text(address netip.Addr) string {
	if !address.IsValid() {
		return ""
	}
	return address.String()
}

// Network returns the range that counts as one client: a single IPv4 address or an IPv6 /64.
func Network(address netip.Addr) netip.Prefix {
	network, _ := address.Prefix(min(address.BitLen(), 64))
	return network
}
