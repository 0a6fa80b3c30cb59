package ldap

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

const (
	// maxCalls limits the concurrent calls to one directory.
	maxCalls = 16
	// idleTimeout is well below the time after which firewalls silently drop a connection.
	idleTimeout = 30 * time.Second
	// A server that takes at least slowFailure to fail is skipped for backoffTime, so that not every login waits for it.
	// A server that fails at once is cheap to try, so it is not skipped and is used again as soon as it is up.
	slowFailure = 900 * time.Millisecond
	backoffTime = 10 * time.Second
)

// server is one address of the directory, with the service account's idle connections to it.
type server struct {
	config.LDAPServer
	settings    *config.Directory
	authorities *x509.CertPool

	mutex sync.Mutex
	idle  []*reader
	// backoffCause is the slow failure for which the server is skipped, or nil.
	backoffCause error
	backoffUntil time.Time
}

// withFailover tries an operation on each server in order, until one answers. A rejection counts as an answer.
func (c *directoryClient) withFailover(ctx context.Context, operation func(context.Context, *server) error) error {
	ctx, cancel := context.WithTimeout(ctx, connector.CallTimeout)
	defer cancel()
	select {
	case c.callSlots <- struct{}{}:
		defer func() { <-c.callSlots }()
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", connector.ErrUnavailable, ctx.Err())
	}
	var failures []string
	for _, s := range c.servers {
		if cause := s.checkBackoff(); cause != nil {
			failures = append(failures, s.URL+": "+cause.Error())
			continue
		}
		started := time.Now()
		err := operation(ctx, s)
		if isAnswer(err) {
			s.setBackoff(nil)
			return err
		}
		// A request that the visitor cancelled says nothing about the server, so it causes no backoff.
		if ctx.Err() != nil {
			return fmt.Errorf("%w: %s: %w", connector.ErrUnavailable, s.URL, ctx.Err())
		}
		if time.Since(started) >= slowFailure {
			s.setBackoff(err)
		} else {
			s.setBackoff(nil)
		}
		failures = append(failures, s.URL+": "+err.Error())
	}
	return fmt.Errorf("%w: %s", connector.ErrUnavailable, strings.Join(failures, "; "))
}

// checkBackoff returns the reason to skip the server, or nil. When the backoff has ended, it lets one caller try the
// server while the others still skip it.
func (s *server) checkBackoff() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.backoffCause != nil && time.Now().After(s.backoffUntil) {
		s.backoffUntil = time.Now().Add(backoffTime)
		return nil
	}
	return s.backoffCause
}

// setBackoff starts a backoff, or ends it if the cause is nil.
func (s *server) setBackoff(cause error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.backoffCause = cause
	s.backoffUntil = time.Now().Add(backoffTime)
}

// query runs searches as the service account, on an idle connection if there is one.
func (s *server) query(ctx context.Context, searches func(*reader) error) error {
	if idle := s.takeIdle(); idle != nil {
		started := time.Now()
		err := s.queryOn(ctx, idle, searches)
		if isAnswer(err) || time.Since(started) >= slowFailure {
			return err
		}
		// The connection failed at once, so it may have been closed while it was idle. A new one may work.
	}
	r, err := s.openReader(ctx)
	if err != nil {
		return err
	}
	return s.queryOn(ctx, r, searches)
}

// queryOn keeps the connection for reuse if the server answered, and otherwise closes it.
func (s *server) queryOn(ctx context.Context, r *reader, searches func(*reader) error) error {
	err := r.run(ctx, func() error {
		return searches(r)
	})
	if isAnswer(err) {
		s.keepIdle(r)
	} else {
		r.disconnect()
	}
	return err
}

// takeIdle removes and returns the newest idle connection that has not timed out, or nil.
func (s *server) takeIdle() *reader {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for len(s.idle) > 0 {
		last := len(s.idle) - 1
		r := s.idle[last]
		s.idle = slices.Delete(s.idle, last, last+1)
		if r.idleTimer.Stop() {
			return r
		}
	}
	return nil
}

func (s *server) keepIdle(r *reader) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	r.idleTimer = time.AfterFunc(idleTimeout, r.disconnect)
	s.idle = append(s.idle, r)
}
