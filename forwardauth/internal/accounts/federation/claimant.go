package federation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/ldapdir"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Claimant is whom a name in the login form stands for, among the directories.
type Claimant struct {
	// Entry is nil if the name stands for nobody, and Why then says why.
	Entry *connector.Entry
	Why   error
	// User is the entry's account, if it has one yet.
	User *store.User
}

// AccountName is what to call an entry in the audit log.
func (c Claimant) AccountName() string {
	if c.User != nil {
		return c.User.Name
	}
	return accountName(c.Entry.Provider, &connector.Profile{Subject: c.Entry.Subject, Handle: c.Entry.Handle, HandleIsTheirs: true})
}

// Seek finds the one entry that a name stands for, and sends no password. Named is the
// account with that name, if any; confirming says that its owner is signed in and asks.
// An error means that nobody was found while a directory could not be asked.
func (acc *Accounts) Seek(ctx context.Context, name string, named *store.User, confirming bool) (Claimant, error) {
	reader := acc.store.Read(ctx)
	asked := acc.providers.Directories()
	link, err := directoryLink(reader, asked, named)
	if err != nil {
		return Claimant{}, err
	}
	prefix, rest, _ := strings.Cut(name, ":")
	if i := slices.IndexFunc(
		asked,
		func(p *connector.Provider) bool { return policy.Fold(p.Name) == policy.Fold(prefix) },
	); i >= 0 &&
		rest != "" {
		name = rest
		asked = asked[i : i+1]
	} else if link != nil { // so that another directory cannot take an account's name from it
		asked = connector.Providers{asked.Named(link.Provider)}
	}
	var entry *connector.Entry
	// A directory's own names come first, but not for someone who only confirms who they are.
	err = ldapdir.ErrUnknown
	if link == nil || !confirming {
		entry, err = findOne(ctx, asked, name)
	}
	if link != nil && errors.Is(err, ldapdir.ErrUnknown) {
		entry, err = acc.providers.Named(link.Provider).FindSubject(ctx, link.Subject)
	}
	switch {
	case isNobody(err):
		return Claimant{Why: err}, nil
	case err != nil:
		return Claimant{}, err
	}
	_, user, err := linked(reader, entry.Provider, entry.Subject)
	return Claimant{Entry: entry, User: user}, err
}

// directoryLink returns an account's link to a directory, if it has just one.
func directoryLink(r *store.Reader, directories connector.Providers, user *store.User) (*store.Identity, error) {
	if user == nil {
		return nil, nil
	}
	links, err := r.Identities().OfUser(user.ID)
	links = slices.DeleteFunc(links, func(link *store.Identity) bool { return directories.Named(link.Provider) == nil })
	if len(links) != 1 {
		return nil, err
	}
	return links[0], err
}

// findOne asks directories side by side. If two know the name, neither gets the
// password, which may be meant for the other.
func findOne(ctx context.Context, directories connector.Providers, name string) (*connector.Entry, error) {
	entries := make([]*connector.Entry, len(directories))
	failures := make([]error, len(directories))
	var group sync.WaitGroup
	for i, p := range directories {
		group.Go(func() { entries[i], failures[i] = p.Find(ctx, name) })
	}
	group.Wait()
	var found *connector.Entry
	var outage error
	for i, err := range failures {
		switch {
		case err == nil && found != nil:
			return nil, fmt.Errorf(
				"%w: both %s and %s know the name; type it after the provider's, as in %[3]s:NAME",
				ldapdir.ErrAmbiguous,
				found.Provider.Name,
				directories[i].Name,
			)
		case err == nil:
			found = entries[i]
		case !isNobody(err):
			outage = err
		case !errors.Is(err, ldapdir.ErrUnknown):
			return nil, err
		}
	}
	if found == nil {
		return nil, cmp.Or(outage, ldapdir.ErrUnknown)
	}
	return found, nil
}

// isNobody reports that a directory answered, and named no one who could sign in.
func isNobody(err error) bool {
	return errors.Is(err, ldapdir.ErrUnknown) || errors.Is(err, ldapdir.ErrAmbiguous) || errors.Is(err, ldapdir.ErrDisabled) ||
		errors.Is(err, ldapdir.ErrUnusable)
}
