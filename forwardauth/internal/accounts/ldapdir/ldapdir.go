// Package ldapdir asks an LDAP directory about people. It knows nothing of accounts or sessions.
//
// A login is [Client.Find] and then [Client.Authenticate], so that the caller can throttle
// between them, by who is meant. A re-check is [Client.Lookup]. What differs between kinds
// of directory is in kind.go, and how servers are chosen in server.go.
//
// No referral is followed, since it would carry a password somewhere that nobody configured.
package ldapdir

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// Every error of a [Client] is one of these. All but the last are the directory's own word.
var (
	ErrUnknown         = errors.New("the directory has no such person")
	ErrAmbiguous       = errors.New("more than one person in the directory matches")
	ErrWrongPassword   = errors.New("the directory refuses the password")
	ErrPasswordExpired = errors.New("the password must first be changed at the directory")
	// ErrDisabled says nothing of the password, so a visitor must not be told of it.
	ErrDisabled = errors.New("the account is disabled or expired in the directory")
	// ErrUnusable is about one person, while others may be served.
	ErrUnusable = errors.New("the directory's entry cannot be used")
	// ErrUnavailable is about nobody: an outage, or settings that do not fit the directory.
	ErrUnavailable = errors.New("the directory cannot be asked")
)

const maxTypedName = 320

// Client is one directory, on one or two servers.
type Client struct {
	settings *config.Directory
	servers  []*server
	turns    chan struct{}
}

// New takes vetted settings, and contacts nothing. Nil authorities are the system's.
func New(settings *config.Directory, authorities *x509.CertPool) *Client {
	c := &Client{settings: settings, turns: make(chan struct{}, maxCalls)}
	for _, address := range settings.Servers() {
		c.servers = append(c.servers, &server{LDAPServer: address, settings: settings, authorities: authorities})
	}
	return c
}

// Close hangs up the connections that are idle, as they would themselves in a while.
func (c *Client) Close() {
	for _, s := range c.servers {
		for conn := s.takeIdle(); conn != nil; conn = s.takeIdle() {
			conn.hangUp()
		}
	}
}

// Find returns the person whom a typed name means, disabled or not, without their groups.
func (c *Client) Find(ctx context.Context, name string) (person *Person, err error) {
	name = strings.TrimSpace(name)
	if name == "" || plaintext.Check(name, maxTypedName) != nil {
		return nil, ErrUnknown
	}
	err = c.ask(ctx, func(r *reader) (err error) {
		person, err = r.personNamed(name)
		return err
	})
	return person, err
}

// Authenticate tries a password for someone who was found, and returns them with their groups.
func (c *Client) Authenticate(ctx context.Context, found *Person, password string) (*Person, error) {
	if found.disabled {
		return nil, ErrDisabled
	}
	if err := c.tryPassword(ctx, found, password); err != nil {
		return nil, err
	}
	person, err := c.Lookup(ctx, found.ID)
	if errors.Is(err, ErrUnknown) || err == nil && person.DN != found.DN {
		// The password may have been that of whoever has the name now.
		return nil, fmt.Errorf("%w: the entry was moved or removed meanwhile", ErrWrongPassword)
	}
	return person, err
}

// Lookup returns the person with an id, and their groups, if they may still sign in.
func (c *Client) Lookup(ctx context.Context, id string) (person *Person, err error) {
	err = c.ask(ctx, func(r *reader) (err error) {
		person, err = r.activePerson(id)
		return err
	})
	return person, err
}

// isAnswer tells the directory's word from a failure to get it.
func isAnswer(err error) bool {
	for _, answer := range []error{nil, ErrUnknown, ErrAmbiguous, ErrWrongPassword, ErrPasswordExpired, ErrDisabled, ErrUnusable} {
		if errors.Is(err, answer) {
			return true
		}
	}
	return false
}
