package connector

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/ldapdir"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// directory is the protocol of type ldap. It is asked with Postern's own account
// there, so the [Token] that a login leaves holds no secret.
type directory struct {
	provider *Provider
	client   *ldapdir.Client
}

func (d *directory) origin() string { return d.provider.LDAP.Origin() }

// reach asks for someone who is not there, which takes all that a login does but a password.
func (d *directory) reach(ctx context.Context) (time.Time, error) {
	if _, err := d.client.Find(ctx, "(nobody)"); errors.Is(err, ldapdir.ErrUnavailable) {
		return time.Time{}, err
	}
	return time.Time{}, nil
}

// ask bounds a call, and keeps the health gauge by it.
func (d *directory) ask(ctx context.Context, call func(context.Context) (*ldapdir.Person, error)) (*ldapdir.Person, error) {
	bounded, cancel := context.WithTimeout(ctx, callBudget)
	defer cancel()
	person, err := call(bounded)
	if ctx.Err() == nil { // a visitor who hangs up says nothing of the directory
		d.provider.env.Metrics.ProviderUp.WithLabelValues(d.provider.Name).Set(metrics.Truth(!errors.Is(err, ldapdir.ErrUnavailable)))
	}
	if err == nil && (person.ID == "" || plaintext.Check(person.ID, maxSubject) != nil) {
		err = fmt.Errorf(`%w: its id is not short, plain text; see "attributes.id"`, ldapdir.ErrUnusable)
	}
	return person, err
}

func (d *directory) lookup(ctx context.Context, subject string) (*ldapdir.Person, error) {
	return d.ask(ctx, func(ctx context.Context) (*ldapdir.Person, error) { return d.client.Lookup(ctx, subject) })
}

// refresh is [Provider.Refresh].
func (d *directory) refresh(ctx context.Context, subject string, held Token) (*Profile, error) {
	if held.Directory != d.origin() { // the same id may be someone else's here
		return nil, fmt.Errorf("%w: they signed in at another directory", ErrGone)
	}
	person, err := d.lookup(ctx, subject)
	switch {
	case errors.Is(err, ldapdir.ErrUnknown), errors.Is(err, ldapdir.ErrDisabled):
		return nil, fmt.Errorf("%w: %w", ErrGone, err)
	case errors.Is(err, ldapdir.ErrAmbiguous), errors.Is(err, ldapdir.ErrUnusable):
		return nil, fmt.Errorf("%w: %w", ErrWithheld, err)
	case err != nil:
		return nil, err
	default:
		return profileOf(person), nil
	}
}

// profileOf counts the email as verified: the directory is the operator's own record.
func profileOf(person *ldapdir.Person) *Profile {
	profile := &Profile{
		Subject: person.ID, Handle: person.Username, HandleIsTheirs: true, Groups: person.Groups, SaysEmail: true, SaysGroups: true,
		DisplayName: person.DisplayName, GivenName: person.GivenName, FamilyName: person.FamilyName,
	}
	profile.setEmail(person.Email)
	return profile
}

// Directories returns those of type ldap.
func (all Providers) Directories() Providers {
	return slices.DeleteFunc(slices.Clone(all), func(p *Provider) bool { return p.Type != config.LDAP })
}

// Close drops the connections that are kept to directories.
func (all Providers) Close() {
	for _, p := range all.Directories() {
		p.directory().client.Close()
	}
}

func (p *Provider) directory() *directory { return p.protocol.(*directory) }

// Entry is someone whom a directory knows, and who has proved nothing yet.
type Entry struct {
	Provider        *Provider
	Subject, Handle string
	person          *ldapdir.Person
}

// Find looks in a directory for the name that someone typed. Its errors are ldapdir's.
func (p *Provider) Find(ctx context.Context, name string) (*Entry, error) {
	d := p.directory()
	return p.entry(d.ask(ctx, func(ctx context.Context) (*ldapdir.Person, error) { return d.client.Find(ctx, name) }))
}

// FindSubject is Find by the stable id.
func (p *Provider) FindSubject(ctx context.Context, subject string) (*Entry, error) {
	return p.entry(p.directory().lookup(ctx, subject))
}

func (p *Provider) entry(person *ldapdir.Person, err error) (*Entry, error) {
	if err != nil {
		return nil, fmt.Errorf("provider %s: %w", p.Name, err)
	}
	return &Entry{Provider: p, Subject: person.ID, Handle: person.Username, person: person}, nil
}

// Authenticate sends a password to the entry's directory. Its errors are ldapdir's.
func (e *Entry) Authenticate(ctx context.Context, password string) (*Profile, error) {
	d := e.Provider.directory()
	person, err := d.ask(ctx, func(ctx context.Context) (*ldapdir.Person, error) {
		return d.client.Authenticate(ctx, e.person, password)
	})
	if err != nil {
		return nil, fmt.Errorf("provider %s: %w", e.Provider.Name, err)
	}
	return profileOf(person), nil
}

// Token is what a login at the entry's directory leaves for the re-checks.
func (e *Entry) Token() *Token { return &Token{Directory: e.Provider.Origin()} }

func newDirectory(p *Provider) (*directory, error) {
	authorities, err := p.Authorities()
	return &directory{provider: p, client: ldapdir.New(p.LDAP, authorities)}, err
}
