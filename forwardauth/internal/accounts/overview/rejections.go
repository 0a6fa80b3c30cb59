package overview

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxListed is the largest number of rejections that one notice lists.
const maxListed = 10

// noticeLimit allows one notice an hour. Its name is a key in the store.
var noticeLimit = store.Bucket{Name: "telling of knocks", Burst: 1, Refill: time.Hour}

// Rejection is a rejected sign-in or a visit to an unknown host, with a link to the admin page that fixes it.
type Rejection struct {
	*store.Statistic
	Text   string // describes the rejection
	Action string // the label of the link to Path
	Path   string
}

// unresolved returns the rejections that still apply: the host still has no site, or the email address no user.
func (s *Service) unresolved(r *store.Reader, tallies []*store.Statistic) ([]Rejection, error) {
	var found []Rejection
	for _, tally := range tallies {
		switch tally.Kind {
		case rejections.UnknownHost:
			if s.env.Snapshot().FindHost(tally.Name) == nil {
				found = append(found, describeUnknownHost(tally))
			}
		case rejections.RejectedSignIn:
			users, err := r.Users().ByEmail(tally.Name)
			if err != nil {
				return nil, err
			}
			if len(users) == 0 {
				found = append(found, describeRejectedSignIn(tally))
			}
		}
	}
	return found, nil
}

func describeUnknownHost(tally *store.Statistic) Rejection {
	return Rejection{
		Statistic: tally,
		Text:      fmt.Sprintf("%s came to %s, which no site lists", tally.Who, tally.Name),
		Action:    "Add the site",
		Path:      "/admin/sites?host=" + url.QueryEscape(tally.Name),
	}
}

func describeRejectedSignIn(tally *store.Statistic) Rejection {
	email := tally.Name
	name, domain, _ := strings.Cut(email, "@")
	return Rejection{
		Statistic: tally,
		Text:      fmt.Sprintf(`%s was turned away by the "allow" of the provider %s, which domain:%s would change`, email, tally.Who, domain),
		Action:    "Invite them",
		Path:      "/admin/invite?" + url.Values{"name": {name}, "email": {email}}.Encode(),
	}
}

// notifyAdmins queues one notice about the rejections that have not been reported yet. It reports whether the rate
// limit postponed the notice.
func (s *Service) notifyAdmins(tx *store.Tx, tallies []*store.Statistic) (postponed bool, err error) {
	unreported := slices.DeleteFunc(tallies, func(tally *store.Statistic) bool { return !tally.Unreported })
	found, err := s.unresolved(tx.Reader, unreported)
	if err != nil {
		return false, err
	}
	if len(found) == 0 {
		return false, nil
	}
	wait, err := tx.Throttles().Wait(s.env.Now(), noticeLimit)
	if err != nil {
		return true, err
	}
	if wait > 0 {
		return true, nil
	}
	for _, tally := range unreported {
		tally.Unreported = false
		if err := tx.Statistics().Save(tally); err != nil {
			return false, err
		}
	}
	if err := tx.Throttles().Spend(s.env.Now(), noticeLimit); err != nil {
		return false, err
	}
	return false, s.notices.Post(tx, s.summarize(found))
}

// summarize returns the notice for one or more rejections.
func (s *Service) summarize(found []Rejection) notify.Notice {
	const event = "access.knock"
	base := s.env.Settings.URL
	if len(found) == 1 {
		return notify.Notice{Event: event, Text: found[0].Text, URL: base + found[0].Path}
	}
	lines := []string{fmt.Sprintf("%d rejected requests that you can fix", len(found))}
	for _, rejection := range found[:min(len(found), maxListed)] {
		lines = append(lines, rejection.Text+": "+base+rejection.Path)
	}
	return notify.Notice{Event: event, Text: strings.Join(lines, "\n"), URL: base + "/admin"}
}
