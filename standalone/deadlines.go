package standalone

import (
	"context"
	"net"
	"os"
	"sync"
	"time"
)

// deadlineTick is how late a read deadline may strike.
const deadlineTick = 500 * time.Millisecond

// coarseListener gives its connections read deadlines that cost nothing to set.
// net/http moves the deadline five times a request, and re-arming a timer each
// time would cost as much as judging the request does. TLS goes on top, where
// net/http can see it.
type coarseListener struct {
	net.Listener
	open sync.Map // of *coarseConn
}

// withCoarseDeadlines enforces the deadlines until ctx ends.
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

// streamConn is what TCP and Unix connections both are. net/http looks for CloseWrite.
type streamConn interface {
	net.Conn
	CloseWrite() error
}

type coarseConn struct {
	streamConn
	listener *coarseListener

	mutex    sync.Mutex
	deadline time.Time
	due      bool // the deadline has passed
	reading  bool
	struck   bool // the real deadline is set, to interrupt a read
}

// longAgo is later than the time with which net/http interrupts a read, and earlier than any true deadline.
var longAgo = time.Unix(1000, 0)

func (c *coarseConn) SetReadDeadline(deadline time.Time) error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.deadline = deadline
	return c.strike(!deadline.IsZero() && deadline.Before(longAgo))
}

func (c *coarseConn) enforce(now time.Time) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if !c.deadline.IsZero() && c.deadline.Before(now) {
		_ = c.strike(true) // fails only if the connection has just closed
	}
}

func (c *coarseConn) strike(due bool) error {
	c.due = due
	switch {
	case due && c.reading && !c.struck:
		c.struck = true
		return c.streamConn.SetReadDeadline(longAgo)
	case !due && c.struck:
		c.struck = false
		return c.streamConn.SetReadDeadline(time.Time{})
	}
	return nil
}

// Read is called by one goroutine at a time, as net/http does.
func (c *coarseConn) Read(buffer []byte) (int, error) {
	if c.setReading(true) {
		return 0, errTimeout
	}
	defer c.setReading(false)
	return c.streamConn.Read(buffer)
}

var errTimeout = &net.OpError{Op: "read", Err: os.ErrDeadlineExceeded}

func (c *coarseConn) setReading(reading bool) (due bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.reading = reading && !c.due
	return c.due
}

func (c *coarseConn) Close() error {
	c.listener.open.Delete(c)
	return c.streamConn.Close()
}
