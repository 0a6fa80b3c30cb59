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
	if path, is := strings.CutPrefix(address, "unix:"); is {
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
	// A killed server leaves its socket behind. One that answers is not ours to remove.
	if info, err := os.Lstat(where); err == nil && info.Mode().Type() == fs.ModeSocket {
		if connection, err := net.DialTimeout(network, where, time.Second); err == nil {
			_ = connection.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(where) // if it stays, Listen says so
		}
	}
	listener, err := net.Listen(network, where)
	if err != nil {
		return nil, err
	}
	// As open as loopback is: the proxy runs as another user. Its directory can narrow that.
	if err := os.Chmod(where, 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}
