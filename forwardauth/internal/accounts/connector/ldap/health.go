package ldap

import (
	"context"
	"errors"
	"fmt"
	"sync"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// sampleSize is how many users a probe reads.
const sampleSize = 20

// CheckHealth implements [connector.HealthChecker]. It reports on every server, because a broken fallback server would
// otherwise go unnoticed until it is needed.
func (d *directory) CheckHealth(ctx context.Context) connector.Health {
	var health connector.Health
	for _, report := range d.client.Probe(ctx) {
		report.addFindings(&health, d.settings.Name+" at "+report.Server.URL)
	}
	return health
}

// probeReport describes what the service account can see on one server.
type probeReport struct {
	Server config.LDAPServer
	// Err says why the server could not be queried. If it is set, the fields below have no meaning.
	Err  error
	Kind string
	// People counts the users in the sample who could sign in, not including the service account.
	People int
	// WithEmail and WithGroups count how many of those have an email address, and how many have a group.
	WithEmail  int
	WithGroups int
	// Unusable is the error of the first entry in the sample that cannot be used, or nil.
	Unusable error
}

func (report probeReport) addFindings(health *connector.Health, where string) {
	const checkAttributes = `Check "attributes", and what "bind_dn" may read.`
	switch {
	case report.Err != nil:
		health.Fail(connector.Describe(where, report.Err), `Check its settings under "ldap", and its "ca"; and that this machine may reach it.`)
		return
	case report.People == 0 && report.Unusable != nil:
		health.Fail(connector.Describe(where, report.Unusable), checkAttributes)
		return
	case report.People == 0:
		const fix = `Check "base_dn" and "user_filter", and that "bind_dn" may read other people.`
		health.Warn(where+" answers, but shows nobody who could sign in.", fix)
	default:
		const summary = "%s is %s. In a sample of its people: %d could sign in, %d with an email, %d in a group. No person's password was tried."
		health.Pass(fmt.Sprintf(summary, where, report.Kind, report.People, report.WithEmail, report.WithGroups))
	}
	if report.Unusable != nil {
		health.Warn(connector.Describe(where, report.Unusable), checkAttributes)
	}
	if report.People > 0 && report.WithGroups == 0 {
		health.Warn(where+" shows no group for any of them.", `If there are groups, check "group_base_dn" and "group_filter".`)
	}
	if report.Server.Exposed() {
		health.Warn(where+" is sent passwords in the clear.", `Use ldaps:// or "start_tls".`)
	}
}

// Probe reads a sample of users on each server, as a re-check would. It does not try any user's password.
func (c *directoryClient) Probe(ctx context.Context) []probeReport {
	ctx, cancel := context.WithTimeout(ctx, connector.CallTimeout)
	defer cancel()
	reports := make([]probeReport, len(c.servers))
	var probes sync.WaitGroup
	for i, s := range c.servers {
		probes.Go(func() {
			reports[i] = s.probe(ctx)
		})
	}
	probes.Wait()
	return reports
}

func (s *server) probe(ctx context.Context) probeReport {
	var report probeReport
	err := s.query(ctx, func(r *reader) error {
		report = probeReport{Kind: r.kind.label}
		return r.sampleUsers(&report)
	})
	report.Server = s.LDAPServer
	report.Err = err
	return report
}

func (r *reader) sampleUsers(report *probeReport) error {
	entries, _, err := r.searchUsers(r.allUsersFilter(), sampleSize)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if sameDN(entry.DN, r.settings.BindDN) {
			continue
		}
		user, err := r.recheckEntry(entry)
		switch {
		case errors.Is(err, connector.ErrAccountDisabled):
			// A disabled user is neither counted nor a problem.
		case errors.Is(err, connector.ErrUnusableEntry):
			if report.Unusable == nil {
				report.Unusable = err
			}
		case err != nil:
			return err
		default:
			report.count(user)
		}
	}
	return nil
}

// recheckEntry looks an entry up by its id, as a re-check would.
func (r *reader) recheckEntry(entry *goldap.Entry) (*directoryUser, error) {
	listed, err := r.parseUser(entry)
	if err != nil {
		return nil, err
	}
	user, err := r.activeUser(listed.ID)
	if errors.Is(err, connector.ErrUnknownUser) || errors.Is(err, connector.ErrAmbiguousUser) {
		return nil, unusableEntry(entry, "is not the one entry that a search for its %s finds", r.attributes.ID)
	}
	return user, err
}

func (report *probeReport) count(user *directoryUser) {
	report.People++
	if user.Email != "" {
		report.WithEmail++
	}
	if len(user.Groups) > 0 {
		report.WithGroups++
	}
}

func sameDN(first, second string) bool {
	firstDN, err := goldap.ParseDN(first)
	if err != nil {
		return false
	}
	secondDN, err := goldap.ParseDN(second)
	if err != nil {
		return false
	}
	return firstDN.EqualFold(secondDN)
}
