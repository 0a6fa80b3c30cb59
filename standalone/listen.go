package standalone

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
	"time"
)

// splitAddress reads HOST:PORT or unix:PATH.
func splitAddress(address string) (network, where string) {
	if path, isUnix := strings.CutPrefix(address, "unix:"); isUnix {
		return "unix", path
	}
	return "tcp", address
}

// listenAll listens on each address that is not empty.
func listenAll(addresses ...string) (listeners []net.Listener, err error) {
	for _, address := range addresses {
		if address == "" {
			continue
		}
		listener, err := listen(splitAddress(address))
		if err != nil {
			closeAll(listeners)
			return nil, err
		}
		listeners = append(listeners, listener)
	}
	return listeners, nil
}

func closeAll(listeners []net.Listener) {
	for _, listener := range listeners {
		_ = listener.Close() // a server may have closed it already
	}
}

func listen(network, where string) (net.Listener, error) {
	if network == "tcp" {
		return net.Listen(network, where)
	}
	removeStaleSocket(where)
	listener, err := net.Listen(network, where)
	if err != nil {
		return nil, err
	}
	// The proxy runs as another user, so the socket is open to all local users, as a loopback port is.
	// The permissions of its directory can restrict that.
	if err := os.Chmod(where, 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// removeStaleSocket removes a socket that a killed server left behind. It keeps a socket that accepts connections.
func removeStaleSocket(path string) {
	info, err := os.Lstat(path)
	if err != nil {
		return
	}
	if info.Mode().Type() != fs.ModeSocket {
		return
	}
	connection, err := net.DialTimeout("unix", path, time.Second)
	if err != nil {
		if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if this fails, Listen reports that the address is in use
		}
		return
	}
	_ = connection.Close()
}
