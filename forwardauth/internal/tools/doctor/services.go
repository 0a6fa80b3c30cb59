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
	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxSkew is one step of a one-time code.
const maxSkew = 30 * time.Second

// checkServices checks what Postern stands on.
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
	if server := d.env.Settings.Notify.SMTP; server != nil {
		if err := notify.TryMail(ctx, d.env.Settings); err != nil {
			s.add(fail, "mail", server.Address+": "+sentence(err), `Check "address", "tls", "username" and "password" under notify.smtp.`)
		} else {
			s.add(ok, "mail", server.Address+" accepts Postern's connection. No mail was sent.", "")
		}
	}
	return s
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
	if d.found.Dangling == nil {
		s.add(skip, "rules", "Only the store knows whether each matches somebody.", "")
		return
	}
	warnings, err := d.found.Dangling(ctx)
	for _, warning := range warnings {
		s.add(warn, "rules", warning, "Correct the rule, or make what it names.")
	}
	if err != nil {
		s.add(fail, "rules", "They could not be read: "+sentence(err), "Check the store.")
	} else if len(warnings) == 0 {
		s.add(ok, "rules", "None was found to match nobody.", "")
	}
}

func (d *Doctor) checkProviders(ctx context.Context, s *section) {
	providers, err := connector.New(d.env)
	if err != nil {
		s.add(fail, "provider", sentence(err), `Check each provider's "ca".`)
	}
	found := make([]section, len(providers))
	var all sync.WaitGroup
	for i, provider := range providers {
		check := d.checkOAuth
		switch provider.Type {
		case config.SAML:
			check = d.checkSAML
		case config.LDAP:
			check = checkDirectory
		}
		all.Go(func() { check(ctx, &found[i], provider) })
	}
	all.Wait()
	for _, one := range found {
		s.lines = append(s.lines, one.lines...)
	}
}

func (d *Doctor) checkOAuth(ctx context.Context, s *section, provider *connector.Provider) {
	theirs, err := provider.Reach(ctx)
	if !theirs.IsZero() {
		d.metClock("the provider "+provider.Name, theirs)
	}
	if err != nil {
		s.add(
			fail,
			"provider",
			provider.Name+": "+sentence(err),
			`Check its address, letter for letter, and its "ca"; and that this machine may reach it.`,
		)
	} else {
		s.add(
			ok,
			"provider",
			fmt.Sprintf("%s answers. Only a login tries the client secret and the redirect URI, %s/auth/%[1]s.", provider.Name, d.env.Settings.URL),
			"",
		)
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
	default: // one that does not follow may be cut off on purpose
		s.add(warn, "keys", "They could not be confirmed: "+sentence(err), fix)
	}
	s.add(skip, "store", "A verifier has no store and no signing key, so Postern tells the doctor no more than any visitor.",
		"For every check, run the doctor with the login server's config and these sites' URLs.")
}

func (d *Doctor) metClock(whose string, theirs time.Time) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	d.clocks[whose] = theirs.Sub(d.env.Now()).Round(time.Second)
}

// checkClocks comes last: it asks nobody, and goes by the answers to all other checks.
func (d *Doctor) checkClocks() *section {
	s := &section{title: "Time"}
	met := slices.Sorted(maps.Keys(d.clocks))
	for _, whose := range met {
		if ahead := d.clocks[whose]; ahead.Abs() > maxSkew {
			way := "ahead of"
			if ahead < 0 {
				way = "behind"
			}
			s.add(
				fail,
				"clock",
				fmt.Sprintf("That of %s is %s %s this machine's, so codes and cookies may be refused.", whose, ahead.Abs(), way),
				"Run NTP on both.",
			)
		}
	}
	if len(met) == 0 {
		s.add(skip, "clock", "Nothing answered with a time to compare.", "")
	} else if len(s.lines) == 0 {
		s.add(ok, "clock", fmt.Sprintf("This machine's is within %s of %s.", maxSkew, some(met)), "")
	}
	return s
}
