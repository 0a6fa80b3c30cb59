package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// maxHops limits the number of trusted proxies that a request may have passed.
const maxHops = 32

var loopback = netip.MustParseAddr("127.0.0.1")

// peer returns the address at the other end of the connection, and whether it is a trusted proxy.
func (t Trust) peer(r *http.Request) (address netip.Addr, trusted bool) {
	// This is the usual case, and parsing the address would be a measurable part of a request.
	if strings.HasPrefix(r.RemoteAddr, "127.0.0.1:") {
		return loopback, t.isProxy(loopback)
	}
	remote, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		// The peer of a Unix socket is trusted, because the socket's permissions decide who may connect.
		_, isUnixSocket := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
		return netip.Addr{}, isUnixSocket
	}
	address = normalize(remote.Addr())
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

// FromProxy reports whether a request's peer is a trusted proxy.
func (t Trust) FromProxy(r *http.Request) bool {
	_, trusted := t.peer(r)
	return trusted
}

// normalize removes the IPv4 mapping and the zone, either of which would keep an address from matching a network.
func normalize(address netip.Addr) netip.Addr {
	return address.Unmap().WithZone("")
}

// Client returns the client's address for a request to Postern's own routes. It returns the peer's address unless the
// peer is a trusted proxy that reports a valid one.
func (t Trust) Client(r *http.Request) netip.Addr {
	peer, trusted := t.peer(r)
	if !trusted {
		return peer
	}
	client, err := t.forwardedClient(r.Header)
	if err != nil {
		return peer
	}
	if !client.IsValid() {
		return peer
	}
	return client
}

// forwardedClient returns the client's address from the headers of a trusted proxy.
func (t Trust) forwardedClient(header http.Header) (netip.Addr, error) {
	return t.lastUntrusted(t.addressHeader(header))
}

// addressHeader returns the lines of the header in which the configured kind of proxy names the client.
func (t Trust) addressHeader(header http.Header) []string {
	if strings.HasPrefix(t.settings.RequestHeaders, "original") {
		return header["X-Real-Ip"]
	}
	return header["X-Forwarded-For"]
}

// LastHop returns the address that the nearest proxy names as its client. The value is not validated.
func (t Trust) LastHop(header http.Header) string {
	all := strings.Join(t.addressHeader(header), ",")
	return strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
}

// lastUntrusted returns the rightmost address in a forwarding header that is not a trusted proxy. Everything further
// left was written by the client. If all addresses are trusted proxies, it returns the leftmost one.
func (t Trust) lastUntrusted(lines []string) (netip.Addr, error) {
	var leftmost netip.Addr
	proxies := 0
	for i := len(lines) - 1; i >= 0; i-- {
		rest := lines[i]
		for rest != "" {
			comma := strings.LastIndexByte(rest, ',')
			address, err := parseHop(strings.TrimSpace(rest[comma+1:]))
			if err != nil {
				return netip.Addr{}, err
			}
			if !t.isProxy(address) {
				return address, nil
			}
			proxies++
			if proxies > maxHops {
				return netip.Addr{}, fmt.Errorf("the request passed more than %d proxies", maxHops)
			}
			leftmost = address
			rest = rest[:max(comma, 0)]
		}
	}
	return leftmost, nil
}

// parseHop parses one entry of a forwarding header, which may have brackets or a port.
func parseHop(text string) (netip.Addr, error) {
	if address, err := netip.ParseAddr(strings.Trim(text, "[]")); err == nil {
		return normalize(address), nil
	}
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return normalize(withPort.Addr()), nil
	}
	if text == "unix:" { // nginx writes this for a client on a Unix socket
		return netip.Addr{}, nil
	}
	return netip.Addr{}, errors.New("the client's address, as the proxy gives it, is not an address")
}
