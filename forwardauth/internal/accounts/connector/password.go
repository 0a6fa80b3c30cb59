package connector

import (
	"context"
	"errors"
	"fmt"
)

// These are the errors of a [PasswordLogin]. All but [ErrUnavailable] are answers from the directory.
var (
	ErrUnknownUser     = errors.New("the directory has no such person")
	ErrAmbiguousUser   = errors.New("more than one person in the directory matches")
	ErrWrongPassword   = errors.New("the directory refuses the password")
	ErrPasswordExpired = errors.New("the password must first be changed at the directory")
	// ErrAccountDisabled does not show that the password was right, so it must not be revealed to the visitor.
	ErrAccountDisabled = errors.New("the account is disabled or expired in the directory")
	// ErrUnusableEntry concerns one person. Other people may still be able to sign in.
	ErrUnusableEntry = errors.New("the directory's entry cannot be used")
	// ErrUnavailable concerns no person in particular. It means an outage, or settings that do not fit the directory.
	ErrUnavailable = errors.New("the directory cannot be asked")
)

// Candidate is a person whom a [PasswordLogin] has found, and who has not been authenticated yet.
type Candidate struct {
	Subject string
	Handle  string
	// CheckPassword returns the person's profile if the password is right.
	CheckPassword func(ctx context.Context, password string) (*Profile, error)
}

// Entry is a [Candidate] together with the provider that found it.
type Entry struct {
	Provider *Provider
	*Candidate
}

// FindByName calls [PasswordLogin.FindByName], and adds the provider's name to any error.
func (p *Provider) FindByName(ctx context.Context, name string) (*Entry, error) {
	return p.find(func(login PasswordLogin) (*Candidate, error) {
		return login.FindByName(ctx, name)
	})
}

// FindBySubject calls [PasswordLogin.FindBySubject], and adds the provider's name to any error.
func (p *Provider) FindBySubject(ctx context.Context, subject string) (*Entry, error) {
	return p.find(func(login PasswordLogin) (*Candidate, error) {
		return login.FindBySubject(ctx, subject)
	})
}

func (p *Provider) find(search func(PasswordLogin) (*Candidate, error)) (*Entry, error) {
	login, supported := p.Connector.(PasswordLogin)
	if !supported {
		return nil, fmt.Errorf("provider %s does not check passwords", p.Name)
	}
	candidate, err := search(login)
	if err != nil {
		return nil, fmt.Errorf("provider %s: %w", p.Name, err)
	}
	return &Entry{Provider: p, Candidate: candidate}, nil
}

// Authenticate sends a password to the entry's provider, and adds the provider's name to any error.
func (e *Entry) Authenticate(ctx context.Context, password string) (*Profile, error) {
	profile, err := e.CheckPassword(ctx, password)
	if err != nil {
		return nil, fmt.Errorf("provider %s: %w", e.Provider.Name, err)
	}
	return profile, nil
}

// Token returns what a password login stores for re-checks. It holds no secret, because re-checks use Postern's own
// service account.
func (e *Entry) Token() *Token {
	return &Token{Directory: e.Provider.Origin()}
}
