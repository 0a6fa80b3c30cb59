package ldap

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// maxLoginName limits the length of a name from the login form.
const maxLoginName = 320

// directoryClient talks to one directory, which runs on one or two servers. Every error that it returns wraps one of the
// errors of [connector.PasswordLogin].
type directoryClient struct {
	servers []*server
	// callSlots holds one element for each call in progress.
	callSlots chan struct{}
}

// newClient takes validated settings, and does not connect. If authorities is nil, the system's are trusted.
func newClient(settings *config.Directory, authorities *x509.CertPool) *directoryClient {
	c := &directoryClient{callSlots: make(chan struct{}, maxCalls)}
	for _, address := range settings.Servers() {
		c.servers = append(c.servers, &server{LDAPServer: address, settings: settings, authorities: authorities})
	}
	return c
}

// Close closes the idle connections now, instead of when they time out.
func (c *directoryClient) Close() {
	for _, s := range c.servers {
		for idle := s.takeIdle(); idle != nil; idle = s.takeIdle() {
			idle.disconnect()
		}
	}
}

// Find returns the user whom a name from the login form refers to, even if disabled. It does not read their groups.
func (c *directoryClient) Find(ctx context.Context, name string) (*directoryUser, error) {
	name = strings.TrimSpace(name)
	if name == "" || plaintext.Check(name, maxLoginName) != nil {
		return nil, connector.ErrUnknownUser
	}
	return c.queryUser(ctx, func(r *reader) (*directoryUser, error) {
		return r.userByName(name)
	})
}

// Lookup returns the user with an id, including their groups, if they may still sign in.
func (c *directoryClient) Lookup(ctx context.Context, id string) (*directoryUser, error) {
	return c.queryUser(ctx, func(r *reader) (*directoryUser, error) {
		return r.activeUser(id)
	})
}

// Authenticate checks the password of a user who was found earlier, and returns the user with their groups.
func (c *directoryClient) Authenticate(ctx context.Context, found *directoryUser, password string) (*directoryUser, error) {
	if found.disabled {
		return nil, connector.ErrAccountDisabled
	}
	if err := c.checkPassword(ctx, found, password); err != nil {
		return nil, err
	}
	// If the entry has left its DN since it was found, the password may be that of whoever has the DN now.
	errMoved := fmt.Errorf("%w: the entry was moved or removed meanwhile", connector.ErrWrongPassword)
	user, err := c.Lookup(ctx, found.ID)
	if errors.Is(err, connector.ErrUnknownUser) {
		return nil, errMoved
	}
	if err != nil {
		return nil, err
	}
	if user.DN != found.DN {
		return nil, errMoved
	}
	return user, nil
}

// queryUser runs a search as the service account. After a failure, the search may be run again on another connection.
func (c *directoryClient) queryUser(ctx context.Context, search func(*reader) (*directoryUser, error)) (*directoryUser, error) {
	var user *directoryUser
	err := c.withFailover(ctx, func(ctx context.Context, s *server) error {
		return s.query(ctx, func(r *reader) error {
			var err error
			user, err = search(r)
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	return user, nil
}

// isAnswer reports whether the directory answered, with a success or a rejection, as opposed to failing to answer.
func isAnswer(err error) bool {
	return err == nil ||
		errors.Is(err, connector.ErrUnknownUser) ||
		errors.Is(err, connector.ErrAmbiguousUser) ||
		errors.Is(err, connector.ErrWrongPassword) ||
		errors.Is(err, connector.ErrPasswordExpired) ||
		errors.Is(err, connector.ErrAccountDisabled) ||
		errors.Is(err, connector.ErrUnusableEntry)
}
