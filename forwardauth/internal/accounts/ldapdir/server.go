package ldapdir

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

const (
	maxCalls   = 16
	callBudget = 25 * time.Second
	// maxIdle is well below the time after which firewalls silently forget a connection.
	maxIdle = 30 * time.Second
	// A server that is slow to fail is given a rest, so that not every login waits for it.
	// One that fails at once costs nothing to try, and is back as soon as it is up.
	slowFailure = 900 * time.Millisecond
	rest        = 10 * time.Second
)

// server is one address of the directory, and the service account's idle connections to it.
type server struct {
	config.LDAPServer
	settings    *config.Directory
	authorities *x509.CertPool

	mutex     sync.Mutex
	idle      []*reader
	failure   error // why it rests
	restUntil time.Time
}

// ask puts a question as the service account. It may be put more than once.
func (c *Client) ask(ctx context.Context, question func(*reader) error) error {
	return c.atFirstServer(ctx, func(ctx context.Context, s *server) error { return s.ask(ctx, question) })
}

// atFirstServer tries each server until one answers, even with a no.
func (c *Client) atFirstServer(ctx context.Context, try func(context.Context, *server) error) error {
	ctx, cancel := context.WithTimeout(ctx, callBudget)
	defer cancel()
	select {
	case c.turns <- struct{}{}:
		defer func() { <-c.turns }()
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
	}
	var failures []string
	for _, s := range c.servers {
		err := s.resting()
		if err == nil {
			began := time.Now()
			if err = try(ctx, s); isAnswer(err) {
				s.setRest(nil)
				return err
			}
			if ctx.Err() != nil { // a visitor who leaves says nothing about the server
				return fmt.Errorf("%w: %s: %w", ErrUnavailable, s.URL, ctx.Err())
			}
			if time.Since(began) >= slowFailure {
				s.setRest(err)
			} else {
				s.setRest(nil)
			}
		}
		failures = append(failures, s.URL+": "+err.Error())
	}
	return fmt.Errorf("%w: %s", ErrUnavailable, strings.Join(failures, "; "))
}

// resting returns why a server is to be passed over. After its rest, one caller gets to try it.
func (s *server) resting() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.failure != nil && time.Now().After(s.restUntil) {
		s.restUntil = time.Now().Add(rest)
		return nil
	}
	return s.failure
}

func (s *server) setRest(failure error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.failure = failure
	s.restUntil = time.Now().Add(rest)
}

func (s *server) ask(ctx context.Context, question func(*reader) error) error {
	if r := s.takeIdle(); r != nil {
		began := time.Now()
		// One that fails at once may have been closed while idle, which says nothing of the server.
		if err := s.askOn(ctx, r, question); isAnswer(err) || time.Since(began) >= slowFailure {
			return err
		}
	}
	r, err := s.openReader(ctx)
	if err != nil {
		return err
	}
	return s.askOn(ctx, r, question)
}

func (s *server) askOn(ctx context.Context, r *reader, question func(*reader) error) error {
	err := r.within(ctx, func() error { return question(r) })
	if isAnswer(err) {
		s.keepIdle(r)
	} else {
		r.hangUp()
	}
	return err
}

func (s *server) takeIdle() *reader {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for len(s.idle) > 0 {
		last := len(s.idle) - 1
		r := s.idle[last]
		s.idle = slices.Delete(s.idle, last, last+1)
		if r.expiry.Stop() {
			return r
		}
	}
	return nil
}

func (s *server) keepIdle(r *reader) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	r.expiry = time.AfterFunc(maxIdle, r.hangUp)
	s.idle = append(s.idle, r)
}
