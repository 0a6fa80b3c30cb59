package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/connector/builtin"
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxSkew is the largest accepted difference between two clocks. It equals one time step of a TOTP code.
const maxSkew = 30 * time.Second

// checkServices checks the store, the rules, and the services that Postern depends on.
func (d *Doctor) checkServices(ctx context.Context) *section {
	s := &section{title: "This installation"}
	if d.env.Settings.Verifier != nil {
		d.checkVerifier(ctx, s)
		return s
	}
	d.checkStore(s)
	d.checkRules(ctx, s)
	d.checkImported(ctx, s)
	d.checkProviders(ctx, s)
	d.checkMail(ctx, s)
	return s
}

func (d *Doctor) checkMail(ctx context.Context, s *section) {
	server := d.env.Settings.Notify.SMTP
	if server == nil {
		return
	}
	if err := notify.TryMail(ctx, d.env.Settings); err != nil {
		s.add(fail, "mail", server.Address+": "+sentence(err), `Check "address", "tls", "username" and "password" under notify.smtp.`)
		return
	}
	s.add(ok, "mail", server.Address+" accepts Postern's connection. No mail was sent.", "")
}

func (d *Doctor) checkStore(s *section) {
	var fix string
	err := d.found.Err
	switch {
	case err == nil:
		s.add(ok, "store", d.found.Place+" opens, and so do its keys.", "")
		return
	case errors.Is(err, store.ErrMissing):
		fix = "Start Postern, which makes it. If Postern runs already, run the doctor with its config, as its user."
	case errors.Is(err, store.ErrOld):
		fix = "Make a backup, then start this version of Postern, which upgrades it."
	case errors.Is(err, store.ErrNewer):
		fix = "Run the doctor of that version."
	default:
		fix = `Check "data_dir", "database" and "secret", and run the doctor as the server's user.`
	}
	s.add(fail, "store", d.found.Place+": "+sentence(d.found.Err), fix)
}

func (d *Doctor) checkRules(ctx context.Context, s *section) {
	if d.found.RuleWarnings == nil {
		s.add(skip, "rules", "Only the store knows whether each matches somebody.", "")
		return
	}
	warnings, err := d.found.RuleWarnings(ctx)
	for _, warning := range warnings {
		s.add(warn, "rules", warning, "Correct the rule, or make what it names.")
	}
	if err != nil {
		s.add(fail, "rules", "They could not be read: "+sentence(err), "Check the store.")
	} else if len(warnings) == 0 {
		s.add(ok, "rules", "None was found to match nobody.", "")
	}
}

// checkProviders runs the health checks of all providers concurrently, and reports them in the order of the configuration.
func (d *Doctor) checkProviders(ctx context.Context, s *section) {
	providers, err := builtin.NewProviders(d.env)
	if err != nil {
		s.add(fail, "provider", sentence(err), `Check each provider's "ca".`)
		return
	}
	defer providers.Close()
	results := make([]section, len(providers))
	var checks sync.WaitGroup
	for i, provider := range providers {
		checks.Go(func() {
			d.checkProvider(ctx, &results[i], provider)
		})
	}
	checks.Wait()
	for _, result := range results {
		s.lines = append(s.lines, result.lines...)
	}
}

func (d *Doctor) checkProvider(ctx context.Context, s *section, provider *connector.Provider) {
	check := "provider"
	if provider.ChecksPasswords() {
		check = "directory"
	}
	checker, supported := provider.Connector.(connector.HealthChecker)
	if !supported {
		s.add(skip, check, provider.Name+" can be tested only by signing in.", "")
		return
	}
	health := checker.CheckHealth(ctx)
	if !health.ServerTime.IsZero() {
		d.recordClock("the provider "+provider.Name, health.ServerTime)
	}
	for _, finding := range health.Findings {
		switch finding.Severity {
		case connector.Passed:
			s.add(ok, check, finding.Text, finding.Fix)
		case connector.Warning:
			s.add(warn, check, finding.Text, finding.Fix)
		default:
			s.add(fail, check, finding.Text, finding.Fix)
		}
	}
}

func (d *Doctor) checkVerifier(ctx context.Context, s *section) {
	const fix = `Give the login server the same "cookie_domains", and this verifier a new file from "postern key export".`
	err := d.found.Follow(ctx)
	switch {
	case err == nil:
		s.add(ok, "keys", "The login server knows this verifier's keys.", "")
	case d.env.Settings.Verifier.Follow:
		s.add(fail, "keys", sentence(err), "Let this machine reach the login host. "+fix)
	default:
		// A verifier that does not follow the login server may be unable to reach it on purpose.
		s.add(warn, "keys", "They could not be confirmed: "+sentence(err), fix)
	}
	s.add(skip, "store", "A verifier has no store and no signing key, so Postern tells the doctor no more than any visitor.",
		"For every check, run the doctor with the login server's config and these sites' URLs.")
}

// recordClock notes how far the clock of another machine is ahead of this one's, for checkClocks.
func (d *Doctor) recordClock(machine string, remoteTime time.Time) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	d.clocks[machine] = remoteTime.Sub(d.env.Now()).Round(time.Second)
}

// checkClocks must run last. It makes no requests, and uses the times that the other checks recorded.
func (d *Doctor) checkClocks() *section {
	s := &section{title: "Time"}
	machines := slices.Sorted(maps.Keys(d.clocks))
	if len(machines) == 0 {
		s.add(skip, "clock", "Nothing answered with a time to compare.", "")
		return s
	}
	for _, machine := range machines {
		offset := d.clocks[machine]
		if offset.Abs() <= maxSkew {
			continue
		}
		direction := "ahead of"
		if offset < 0 {
			direction = "behind"
		}
		text := fmt.Sprintf("That of %s is %s %s this machine's, so codes and cookies may be refused.", machine, offset.Abs(), direction)
		s.add(fail, "clock", text, "Run NTP on both.")
	}
	if len(s.lines) == 0 {
		s.add(ok, "clock", fmt.Sprintf("This machine's is within %s of %s.", maxSkew, listItems(machines)), "")
	}
	return s
}

// checkImported warns about imported password hashes that have not been replaced yet. It adds no line if there are none.
func (d *Doctor) checkImported(ctx context.Context, s *section) {
	if d.found.ImportedHashes == nil {
		return
	}
	waiting, err := d.found.ImportedHashes(ctx)
	switch {
	case err != nil:
		s.add(fail, "passwords", "Imported hashes could not be counted: "+sentence(err), "Check the store.")
	case waiting > 0:
		text := fmt.Sprintf("Imported hashes, which may be weaker than Postern's own, still wait for a first login: %d.", waiting)
		s.add(warn, "passwords", text, `"postern user export" shows whose. Disable those who will not come.`)
	}
}
