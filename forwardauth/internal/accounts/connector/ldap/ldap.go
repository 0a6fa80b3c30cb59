// Package ldap is the connector for LDAP directories, including Active Directory. Start with [New].
//
// Postern searches the directory with a service account, and checks a password by binding as the person on a separate
// connection. A re-check searches for the person's id again. The differences between kinds of directory are in kind.go,
// and failover and connection pooling are in server.go.
//
// Referrals are never followed, because they could send a password to a server that the operator did not configure.
package ldap

import (
	"context"
	"errors"
	"fmt"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// directory is the connector for one LDAP directory.
type directory struct {
	env      *core.Env
	settings *config.Provider
	client   *directoryClient
}

var (
	_ connector.PasswordLogin = (*directory)(nil)
	_ connector.Rechecker     = (*directory)(nil)
	_ connector.HealthChecker = (*directory)(nil)
	_ connector.Closer        = (*directory)(nil)
)

// New builds the connector for an LDAP directory.
func New(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	authorities, err := settings.Authorities()
	if err != nil {
		return nil, err
	}
	return &directory{env: env, settings: settings, client: newClient(settings.LDAP, authorities)}, nil
}

// Origin implements [connector.Connector].
func (d *directory) Origin() string {
	return d.settings.LDAP.Origin()
}

// Traits implements [connector.Connector].
func (d *directory) Traits() connector.Traits {
	return connector.Traits{AllowByHandle: true}
}

// Close implements [connector.Closer].
func (d *directory) Close() {
	d.client.Close()
}

// FindByName implements [connector.PasswordLogin].
func (d *directory) FindByName(ctx context.Context, name string) (*connector.Candidate, error) {
	user, err := d.call(ctx, func(ctx context.Context) (*directoryUser, error) {
		return d.client.Find(ctx, name)
	})
	if err != nil {
		return nil, err
	}
	return d.candidate(user), nil
}

// FindBySubject implements [connector.PasswordLogin].
func (d *directory) FindBySubject(ctx context.Context, subject string) (*connector.Candidate, error) {
	user, err := d.lookup(ctx, subject)
	if err != nil {
		return nil, err
	}
	return d.candidate(user), nil
}

func (d *directory) candidate(found *directoryUser) *connector.Candidate {
	checkPassword := func(ctx context.Context, password string) (*connector.Profile, error) {
		user, err := d.call(ctx, func(ctx context.Context) (*directoryUser, error) {
			return d.client.Authenticate(ctx, found, password)
		})
		if err != nil {
			return nil, err
		}
		return profileOf(user), nil
	}
	return &connector.Candidate{Subject: found.ID, Handle: found.Username, CheckPassword: checkPassword}
}

// Refresh implements [connector.Rechecker].
func (d *directory) Refresh(ctx context.Context, subject string, stored connector.Token) (*connector.Profile, connector.Token, error) {
	// In another directory, the same id may belong to another person.
	if stored.Directory != d.Origin() {
		return nil, stored, fmt.Errorf("%w: they signed in at another directory", connector.ErrRevoked)
	}
	user, err := d.lookup(ctx, subject)
	switch {
	case errors.Is(err, connector.ErrUnknownUser), errors.Is(err, connector.ErrAccountDisabled):
		return nil, stored, fmt.Errorf("%w: %w", connector.ErrRevoked, err)
	case errors.Is(err, connector.ErrAmbiguousUser), errors.Is(err, connector.ErrUnusableEntry):
		return nil, stored, fmt.Errorf("%w: %w", connector.ErrInconclusive, err)
	case err != nil:
		return nil, stored, err
	}
	return profileOf(user), stored, nil
}

func (d *directory) lookup(ctx context.Context, subject string) (*directoryUser, error) {
	return d.call(ctx, func(ctx context.Context) (*directoryUser, error) {
		return d.client.Lookup(ctx, subject)
	})
}

// call runs an operation with a time limit, and sets the provider's health gauge from its outcome.
func (d *directory) call(ctx context.Context, operation func(context.Context) (*directoryUser, error)) (*directoryUser, error) {
	callCtx, cancel := context.WithTimeout(ctx, connector.CallTimeout)
	defer cancel()
	user, err := operation(callCtx)
	// A request that the visitor cancelled says nothing about the directory's health.
	if ctx.Err() == nil {
		isUp := !errors.Is(err, connector.ErrUnavailable)
		d.env.Metrics.ProviderUp.WithLabelValues(d.settings.Name).Set(metrics.FromBool(isUp))
	}
	return user, err
}

// profileOf counts the email address as verified, because the directory is the operator's own record.
func profileOf(user *directoryUser) *connector.Profile {
	profile := &connector.Profile{
		Subject:        user.ID,
		Handle:         user.Username,
		HandleIsUnique: true,
		DisplayName:    user.DisplayName,
		GivenName:      user.GivenName,
		FamilyName:     user.FamilyName,
		Groups:         user.Groups,
		EmailReported:  true,
		GroupsReported: true,
	}
	profile.SetVerifiedEmail(user.Email)
	return profile
}
