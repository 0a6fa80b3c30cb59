package ldapdir

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/base/outbound"
)

// maxAnswers bounds the bytes that a server may send in one call.
const maxAnswers = 16 << 20

// connection is the library's, bounded by a context and in size.
type connection struct {
	*ldap.Conn
	socket *meteredSocket
}

// connect returns a connection that is as secure as the settings ask, and bound to nobody.
func (s *server) connect(ctx context.Context) (*connection, error) {
	ctx, cancel := context.WithTimeout(ctx, s.settings.Timeout.Value())
	defer cancel()
	raw, err := outbound.Dial(ctx, "tcp", net.JoinHostPort(s.Host, s.Port))
	if err != nil {
		return nil, err
	}
	c := &connection{socket: &meteredSocket{Conn: raw}}
	trust := &tls.Config{ServerName: s.Host, RootCAs: s.authorities, MinVersion: tls.VersionTLS12}
	var stream net.Conn = c.socket
	if s.ImplicitTLS {
		secured := tls.Client(stream, trust)
		if err := secured.HandshakeContext(ctx); err != nil {
			_ = raw.Close()
			return nil, fmt.Errorf("TLS: %w", err)
		}
		stream = secured
	}
	c.Conn = ldap.NewConn(stream, s.ImplicitTLS)
	c.SetTimeout(s.settings.Timeout.Value())
	c.Start()
	if s.StartTLS {
		if err := c.within(ctx, func() error { return c.StartTLS(trust) }); err != nil {
			c.hangUp()
			return nil, fmt.Errorf("StartTLS: %w", err)
		}
	}
	return c, nil
}

// within runs some requests. The library takes no context, so the end of this one closes the socket.
func (c *connection) within(ctx context.Context, requests func() error) error {
	c.socket.received.Store(0)
	defer context.AfterFunc(ctx, func() { _ = c.socket.Close() })()
	err := requests()
	if !isAnswer(err) && ctx.Err() != nil {
		return fmt.Errorf("no answer in time: %w", ctx.Err())
	}
	return err
}

// hangUp closes the socket first, or the library could wait on a server that has stopped reading.
func (c *connection) hangUp() {
	_ = c.socket.Close()
	_ = c.Close()
}

type meteredSocket struct {
	net.Conn
	received atomic.Int64
}

func (m *meteredSocket) Read(buffer []byte) (int, error) {
	size, err := m.Conn.Read(buffer)
	if m.received.Add(int64(size)) > maxAnswers {
		return 0, fmt.Errorf("the answer is larger than %d MiB", maxAnswers>>20)
	}
	return size, err
}
