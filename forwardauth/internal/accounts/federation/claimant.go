package federation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Claimant is the directory entry that a name in the login form refers to. The person has not been authenticated yet.
type Claimant struct {
	// Entry is nil if the name does not refer to exactly one usable entry.
	Entry *connector.Entry
	// NoEntryCause says why Entry is nil.
	NoEntryCause error
	// User is the entry's account, or nil if it has none yet.
	User *store.User
}

// AccountName returns the name under which the entry appears in the audit log.
func (c Claimant) AccountName() string {
	if c.User != nil {
		return c.User.Name
	}
	return accountName(c.Entry.Provider, &connector.Profile{Subject: c.Entry.Subject, Handle: c.Entry.Handle, HandleIsUnique: true})
}

// FindClaimant finds the one directory entry that a name refers to. It sends no password. Named is the account with that
// name, or nil. Reauthenticating means that the owner of that account is signed in and is confirming their password.
//
// If no entry was found while a directory was unavailable, FindClaimant returns an error.
func (acc *Accounts) FindClaimant(ctx context.Context, name string, named *store.User, reauthenticating bool) (Claimant, error) {
	reader := acc.store.Read(ctx)
	directories := acc.providers.WithPasswordLogin()
	link, err := directoryLink(reader, directories, named)
	if err != nil {
		return Claimant{}, err
	}
	entry, err := findEntry(ctx, directories, name, link, reauthenticating)
	if isNoEntry(err) {
		return Claimant{NoEntryCause: err}, nil
	}
	if err != nil {
		return Claimant{}, err
	}
	_, user, err := linked(reader, entry.Provider, entry.Subject)
	if err != nil {
		return Claimant{}, err
	}
	return Claimant{Entry: entry, User: user}, nil
}

// directoryLink returns an account's link to a directory if it has exactly one, and otherwise nil.
func directoryLink(r *store.Reader, directories connector.Providers, user *store.User) (*store.Identity, error) {
	if user == nil {
		return nil, nil
	}
	links, err := r.Identities().OfUser(user.ID)
	if err != nil {
		return nil, err
	}
	links = slices.DeleteFunc(links, func(link *store.Identity) bool {
		return directories.Named(link.Provider) == nil
	})
	if len(links) != 1 {
		return nil, nil
	}
	return links[0], nil
}

// findEntry searches by name first. If that finds nobody, it falls back to the entry that the account with this name is
// linked to. A person who is reauthenticating always gets the linked entry.
func findEntry(
	ctx context.Context,
	directories connector.Providers,
	name string,
	link *store.Identity,
	reauthenticating bool,
) (*connector.Entry, error) {
	if link != nil && reauthenticating {
		return directories.Named(link.Provider).FindBySubject(ctx, link.Subject)
	}
	selected, name := selectDirectories(directories, name, link)
	entry, err := findInOneDirectory(ctx, selected, name)
	if link != nil && errors.Is(err, connector.ErrUnknownUser) {
		return directories.Named(link.Provider).FindBySubject(ctx, link.Subject)
	}
	return entry, err
}

// selectDirectories returns the directories to search, and the name to search for. The form "provider:name" selects one.
func selectDirectories(directories connector.Providers, name string, link *store.Identity) (connector.Providers, string) {
	prefix, unprefixed, _ := strings.Cut(name, ":")
	if unprefixed != "" {
		for _, p := range directories {
			if policy.Fold(p.Name) == policy.Fold(prefix) {
				return connector.Providers{p}, unprefixed
			}
		}
	}
	// Only the linked directory is searched, so that another directory cannot take over the name of an existing account.
	if link != nil {
		return connector.Providers{directories.Named(link.Provider)}, name
	}
	return directories, name
}

// findInOneDirectory searches the directories concurrently. If two of them know the name it fails, because the password
// must not be sent to a directory that it may not be meant for.
func findInOneDirectory(ctx context.Context, directories connector.Providers, name string) (*connector.Entry, error) {
	entries := make([]*connector.Entry, len(directories))
	failures := make([]error, len(directories))
	var searches sync.WaitGroup
	for i, p := range directories {
		searches.Go(func() {
			entries[i], failures[i] = p.FindByName(ctx, name)
		})
	}
	searches.Wait()

	var found *connector.Entry
	var outage error
	for i, err := range failures {
		switch {
		case err == nil && found != nil:
			const format = "%w: both %s and %s know the name; type it after the provider's, as in %[3]s:NAME"
			return nil, fmt.Errorf(format, connector.ErrAmbiguousUser, found.Provider.Name, directories[i].Name)
		case err == nil:
			found = entries[i]
		case errors.Is(err, connector.ErrUnknownUser):
			// Another directory may know the name.
		case isNoEntry(err):
			return nil, err
		default:
			outage = err
		}
	}
	if found != nil {
		return found, nil
	}
	if outage != nil {
		return nil, outage
	}
	return nil, connector.ErrUnknownUser
}

// isNoEntry reports whether a directory answered, but did not return a person who could sign in.
func isNoEntry(err error) bool {
	return errors.Is(err, connector.ErrUnknownUser) ||
		errors.Is(err, connector.ErrAmbiguousUser) ||
		errors.Is(err, connector.ErrAccountDisabled) ||
		errors.Is(err, connector.ErrUnusableEntry)
}
