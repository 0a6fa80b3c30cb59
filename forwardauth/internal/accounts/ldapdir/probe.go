package ldapdir

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// sampleSize is how many people a probe reads.
const sampleSize = 20

// Report is what one server shows the service account.
type Report struct {
	Server config.LDAPServer
	// Err is why it cannot be asked. Then the rest means nothing.
	Err  error
	Kind string
	// People counts a sample of those who are not disabled, the service account aside. The next two count among them.
	People, WithEmail, WithGroups int
	// Unusable is why one more could not sign in.
	Unusable error
}

// Probe reads a few people at each server, as a re-check would. It tries nobody's password.
func (c *Client) Probe(ctx context.Context) []Report {
	ctx, cancel := context.WithTimeout(ctx, callBudget)
	defer cancel()
	reports := make([]Report, len(c.servers))
	var all sync.WaitGroup
	for i, s := range c.servers {
		all.Go(func() {
			err := s.ask(ctx, func(r *reader) (err error) {
				reports[i], err = r.sample()
				return err
			})
			reports[i].Server = s.LDAPServer
			reports[i].Err = err
		})
	}
	all.Wait()
	return reports
}

func (r *reader) sample() (Report, error) {
	report := Report{Kind: r.kind.label}
	entries, _, err := r.searchPeople(r.everyone(), sampleSize)
	if err != nil {
		return report, err
	}
	for _, entry := range entries {
		if sameDN(entry.DN, r.settings.BindDN) {
			continue
		}
		person, err := r.readPerson(entry)
		if err == nil {
			if person, err = r.activePerson(person.ID); errors.Is(err, ErrUnknown) || errors.Is(err, ErrAmbiguous) {
				err = unusable(entry, "is not the one entry that a search for its %s finds", r.names.ID)
			}
		}
		switch {
		case errors.Is(err, ErrDisabled):
		case errors.Is(err, ErrUnusable):
			report.Unusable = cmp.Or(report.Unusable, err)
		case err != nil:
			return report, err
		default:
			report.People++
			report.WithEmail += min(len(person.Email), 1)
			report.WithGroups += min(len(person.Groups), 1)
		}
	}
	return report, nil
}

func sameDN(one, other string) bool {
	a, errA := ldap.ParseDN(one)
	b, errB := ldap.ParseDN(other)
	return errA == nil && errB == nil && a.EqualFold(b)
}
