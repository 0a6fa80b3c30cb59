package ldap

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync/atomic"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
)

// maxResponseBytes limits what a server may send during one call.
const maxResponseBytes = 16 << 20

// connection adds cancellation and a size limit to the library's connection.
type connection struct {
	*goldap.Conn
	socket *limitedSocket
}

// connect opens a connection with the TLS mode that the settings ask for. It does not bind.
func (s *server) connect(ctx context.Context) (*connection, error) {
	ctx, cancel := context.WithTimeout(ctx, s.settings.Timeout.Value())
	defer cancel()
	raw, err := outbound.Dial(ctx, "tcp", net.JoinHostPort(s.Host, s.Port))
	if err != nil {
		return nil, err
	}
	c := &connection{socket: &limitedSocket{Conn: raw}}
	tlsConfig := &tls.Config{ServerName: s.Host, RootCAs: s.authorities, MinVersion: tls.VersionTLS12}
	var stream net.Conn = c.socket
	if s.ImplicitTLS {
		secured := tls.Client(stream, tlsConfig)
		if err := secured.HandshakeContext(ctx); err != nil {
			_ = raw.Close()
			return nil, fmt.Errorf("TLS: %w", err)
		}
		stream = secured
	}
	c.Conn = goldap.NewConn(stream, s.ImplicitTLS)
	c.SetTimeout(s.settings.Timeout.Value())
	c.Start()
	if s.StartTLS {
		err := c.run(ctx, func() error {
			return c.StartTLS(tlsConfig)
		})
		if err != nil {
			c.disconnect()
			return nil, fmt.Errorf("StartTLS: %w", err)
		}
	}
	return c, nil
}

// run makes the requests of one call. The library does not take a context, so run closes the socket if ctx ends.
func (c *connection) run(ctx context.Context, requests func() error) error {
	c.socket.received.Store(0)
	stopWatching := context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	defer stopWatching()
	err := requests()
	if !isAnswer(err) && ctx.Err() != nil {
		return fmt.Errorf("no answer in time: %w", ctx.Err())
	}
	return err
}

// disconnect closes the socket first. Otherwise the library could wait for a server that has stopped reading.
func (c *connection) disconnect() {
	_ = c.socket.Close()
	_ = c.Close()
}

// limitedSocket fails once it has received more than maxResponseBytes since its counter was reset.
type limitedSocket struct {
	net.Conn
	received atomic.Int64
}

func (s *limitedSocket) Read(buffer []byte) (int, error) {
	size, err := s.Conn.Read(buffer)
	if s.received.Add(int64(size)) > maxResponseBytes {
		return 0, fmt.Errorf("the answer is larger than %d MiB", maxResponseBytes>>20)
	}
	return size, err
}
