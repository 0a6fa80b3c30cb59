package standalone

import (
	"context"
	"net"
	"os"
	"sync"
	"time"
)

// deadlineTick is how often read deadlines are checked, and so how late one may take effect.
const deadlineTick = 500 * time.Millisecond

// coarseListener gives its connections read deadlines that are cheap to set. net/http moves the deadline five times
// per request, and resetting a timer each time would cost as much as the access decision itself. Here one goroutine
// checks all the deadlines periodically. TLS must wrap these connections, so that net/http can still recognise it.
type coarseListener struct {
	net.Listener
	open sync.Map // of *coarseConn
}

// withCoarseDeadlines wraps a listener, and enforces its connections' deadlines until ctx ends.
func withCoarseDeadlines(ctx context.Context, listener net.Listener) net.Listener {
	l := &coarseListener{Listener: listener}
	go func() {
		for ticks := time.Tick(deadlineTick); ctx.Err() == nil; {
			now := <-ticks
			for connection := range l.open.Range {
				connection.(*coarseConn).enforce(now)
			}
		}
	}()
	return l
}

func (l *coarseListener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	connection := &coarseConn{streamConn: accepted.(streamConn), listener: l}
	l.open.Store(connection, nil)
	return connection, nil
}

// streamConn is implemented by both TCP and Unix connections. net/http uses CloseWrite if a connection has it.
type streamConn interface {
	net.Conn
	CloseWrite() error
}

type coarseConn struct {
	streamConn
	listener *coarseListener

	mutex       sync.Mutex
	deadline    time.Time
	expired     bool // the deadline has passed
	reading     bool
	interrupted bool // the real deadline is set, to interrupt a read
}

// longAgo is later than the deadline that net/http sets to interrupt a read, and earlier than any real deadline.
var longAgo = time.Unix(1000, 0)

func (c *coarseConn) SetReadDeadline(deadline time.Time) error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.deadline = deadline
	return c.setExpired(!deadline.IsZero() && deadline.Before(longAgo))
}

func (c *coarseConn) enforce(now time.Time) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if !c.deadline.IsZero() && c.deadline.Before(now) {
		_ = c.setExpired(true) // fails only if the connection has just closed
	}
}

// setExpired records whether the deadline has passed. It sets the real deadline only to interrupt a read that is in
// progress, and clears it again afterwards. The caller must hold the mutex.
func (c *coarseConn) setExpired(expired bool) error {
	c.expired = expired
	switch {
	case expired && c.reading && !c.interrupted:
		c.interrupted = true
		return c.streamConn.SetReadDeadline(longAgo)
	case !expired && c.interrupted:
		c.interrupted = false
		return c.streamConn.SetReadDeadline(time.Time{})
	}
	return nil
}

// Read must be called by one goroutine at a time, which net/http does.
func (c *coarseConn) Read(buffer []byte) (int, error) {
	if expired := c.setReading(true); expired {
		return 0, errTimeout
	}
	defer c.setReading(false)
	return c.streamConn.Read(buffer)
}

var errTimeout = &net.OpError{Op: "read", Err: os.ErrDeadlineExceeded}

func (c *coarseConn) setReading(reading bool) (expired bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.reading = reading && !c.expired
	return c.expired
}

func (c *coarseConn) Close() error {
	c.listener.open.Delete(c)
	return c.streamConn.Close()
}
