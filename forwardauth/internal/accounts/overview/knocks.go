package overview

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxTold is how many knocks one notice spells out.
const maxTold = 10

var telling = store.Bucket{Name: "telling of knocks", Burst: 1, Refill: time.Hour}

// Knock is a refusal that an admin could mend, and the page on which to do so.
type Knock struct {
	*store.Tally
	Text, Action, Path string
}

func (b *Book) unmended(r *store.Reader, all []*store.Tally) (knocks []Knock, err error) {
	for _, t := range all {
		switch t.Kind {
		case rejections.Unlisted:
			if b.env.Snapshot().FindHost(t.Name) == nil {
				knocks = append(
					knocks,
					Knock{
						Tally:  t,
						Text:   fmt.Sprintf("%s came to %s, which no site lists", t.Who, t.Name),
						Action: "Add the site",
						Path:   "/admin/sites?host=" + url.QueryEscape(t.Name),
					},
				)
			}
		case rejections.TurnedAway:
			users, err := r.Users().ByEmail(t.Name)
			if err != nil {
				return nil, err
			}
			name, domain, _ := strings.Cut(t.Name, "@")
			text := fmt.Sprintf(`%s was turned away by the "allow" of the provider %s, which domain:%s would change`, t.Name, t.Who, domain)
			if len(users) == 0 {
				knocks = append(
					knocks,
					Knock{Tally: t, Text: text, Action: "Invite them", Path: "/admin/invite?" + url.Values{"name": {name}, "email": {t.Name}}.Encode()},
				)
			}
		}
	}
	return knocks, nil
}

// tell sums up the new knocks in one notice, and reports whether they have to wait instead.
func (b *Book) tell(tx *store.Tx, all []*store.Tally) (waiting bool, err error) {
	untold := slices.DeleteFunc(all, func(t *store.Tally) bool { return !t.Untold })
	knocks, err := b.unmended(tx.Reader, untold)
	if err != nil || len(knocks) == 0 {
		return false, err
	}
	if wait, err := tx.Throttles().Wait(b.env.Now(), telling); err != nil || wait > 0 {
		return true, err
	}
	base := b.env.Settings.URL
	notice := notify.Notice{Event: "access.knock", Text: knocks[0].Text, URL: base + knocks[0].Path}
	if len(knocks) > 1 {
		notice.Text = fmt.Sprintf("%d refusals that you could mend", len(knocks))
		notice.URL = base + "/admin"
		for _, k := range knocks[:min(len(knocks), maxTold)] {
			notice.Text += "\n" + k.Text + ": " + base + k.Path
		}
	}
	for _, tally := range untold {
		tally.Untold = false
		err = cmp.Or(err, tx.Tallies().Save(tally))
	}
	return false, errors.Join(err, tx.Throttles().Spend(b.env.Now(), telling), b.notices.Post(tx, notice))
}
