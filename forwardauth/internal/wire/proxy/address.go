package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

const maxHops = 32

var loopback = netip.MustParseAddr("127.0.0.1")

// peer returns the other end of the connection, and whether it is a proxy.
func (t Trust) peer(r *http.Request) (address netip.Addr, trusted bool) {
	if strings.HasPrefix(r.RemoteAddr, "127.0.0.1:") { // the usual case, and parsing shows in the profile
		return loopback, t.isProxy(loopback)
	}
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		// The permissions of a Unix socket say who may connect.
		_, unix := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
		return netip.Addr{}, unix
	}
	address = plain(peer.Addr())
	return address, t.isProxy(address)
}

func (t Trust) isProxy(address netip.Addr) bool {
	for _, network := range t.settings.Proxies {
		if network.Contains(address) {
			return true
		}
	}
	return false
}

// plain drops what would keep an address from matching a network.
func plain(address netip.Addr) netip.Addr { return address.Unmap().WithZone("") }

// Client returns the address behind a request to Postern's own routes.
func (t Trust) Client(r *http.Request) netip.Addr {
	peer, trusted := t.peer(r)
	if trusted {
		if reported, err := t.reportedClient(r.Header); err == nil && reported.IsValid() {
			return reported
		}
	}
	return peer
}

func (t Trust) reportedClient(header http.Header) (netip.Addr, error) {
	return t.lastUntrusted(t.hops(header))
}

func (t Trust) hops(header http.Header) []string {
	if strings.HasPrefix(t.settings.RequestHeaders, "original") {
		return header["X-Real-Ip"]
	}
	return header["X-Forwarded-For"]
}

// LastHop returns, unchecked, whom the nearest proxy names as its client.
func (t Trust) LastHop(header http.Header) string {
	all := strings.Join(t.hops(header), ",")
	return strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
}

// lastUntrusted reads from the right, past trusted proxies: all further left is
// the client's own claim.
func (t Trust) lastUntrusted(lines []string) (address netip.Addr, err error) {
	hops := 0
	for i := len(lines) - 1; i >= 0; i-- {
		for rest := lines[i]; rest != ""; hops++ {
			comma := strings.LastIndexByte(rest, ',')
			if address, err = parseHop(strings.TrimSpace(rest[comma+1:])); err != nil || !t.isProxy(address) {
				return address, err
			}
			rest = rest[:max(comma, 0)]
			if hops == maxHops {
				return netip.Addr{}, fmt.Errorf("the request passed more than %d proxies", maxHops)
			}
		}
	}
	return address, nil
}

func parseHop(text string) (netip.Addr, error) {
	if address, err := netip.ParseAddr(strings.Trim(text, "[]")); err == nil {
		return plain(address), nil
	}
	if address, err := netip.ParseAddrPort(text); err == nil {
		return plain(address.Addr()), nil
	}
	if text == "unix:" { // nginx, for a client on a socket
		return netip.Addr{}, nil
	}
	return netip.Addr{}, errors.New("the client's address, as the proxy gives it, is not an address")
}

// FromProxy reports whether a request's peer is a trusted proxy.
func (t Trust) FromProxy(r *http.Request) bool {
	_, trusted := t.peer(r)
	return trusted
}
