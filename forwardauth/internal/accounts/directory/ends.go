package directory

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxEndsAtOnce bounds the users of one round of RemoveEnded.
const maxEndsAtOnce = 1000

// parseEnd reads when a membership ends. An empty text, or "never", is the zero time.
func parseEnd(text string, now time.Time) (time.Time, error) {
	if text == "" || text == "never" {
		return time.Time{}, nil
	}
	end, ok := parseTimeOrLength(text, now)
	if !ok {
		const message = "%.40q is not an end. Write a length such as 7d, a last day such as 2031-01-31, " +
			"a time such as 2031-01-31T17:00:00Z, or never."
		return time.Time{}, refusal.Invalid(message, text)
	}
	if end.Unix() <= now.Unix() || end.After(now.AddDate(50, 0, 0)) {
		return time.Time{}, refusal.Invalid("The end %.40q must lie ahead, within 50 years.", text)
	}
	return time.Unix(end.Unix(), 0).UTC(), nil
}

func parseTimeOrLength(text string, now time.Time) (time.Time, bool) {
	// A browser's datetime-local field sends the second layout.
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04"} {
		if end, err := time.Parse(layout, text); err == nil {
			return end, true
		}
	}
	if lastDay, err := time.Parse(time.DateOnly, text); err == nil {
		return lastDay.AddDate(0, 0, 1), true
	}
	var length config.Duration
	if err := length.UnmarshalText([]byte(text)); err != nil {
		return time.Time{}, false
	}
	return now.Add(length.Value()), true
}

// prepareEnds returns the edit that gives ends to memberships, each named as by a rule.
func prepareEnds(until map[string]string, now time.Time) (Edit, error) {
	ends := map[string]time.Time{}
	for rule, text := range until {
		end, err := parseEnd(text, now)
		if err != nil {
			return nil, err
		}
		ends[rule] = end
	}
	return func(user *store.User) error {
		for _, rule := range slices.Sorted(maps.Keys(ends)) {
			if err := setEnd(user, rule, ends[rule]); err != nil {
				return err
			}
		}
		return nil
	}, nil
}

// setEnd changes when a local membership ends. It refuses an end that could not take effect.
func setEnd(user *store.User, rule string, end time.Time) error {
	i := slices.IndexFunc(user.Memberships, func(m store.Membership) bool { return CanEnd(m) && m.Rule() == rule })
	if i < 0 {
		return refusal.Invalid(
			"No admin has given %s %.80q, so it cannot have an end. Write it as group:NAME, org:NAME or role:NAME.",
			user.Name,
			rule,
		)
	}
	changed := user.Memberships[i]
	if !end.IsZero() && !end.Equal(changed.EndsAt) && slices.Contains(user.NamesWhere(changed.Kind, isFromProvider), changed.Name) {
		return refusal.Invalid("A provider keeps %s in %.80q, so an end would have no effect. Take them out at the provider.", user.Name, rule)
	}
	user.Memberships = slices.Clone(user.Memberships)
	user.Memberships[i].EndsAt = end
	return nil
}

// CanEnd reports whether an admin can give a membership an end.
func CanEnd(m store.Membership) bool {
	return m.IsLocal() && (m.IsTeam() || m.Kind == policy.Role)
}

// giving returns the edit that gives a membership, with an end unless until is empty.
func (s *Accounts) giving(kind, name, until string) Edit {
	return func(user *store.User) error {
		user.AddLocal(kind, store.FromAdmin, name)
		if until == "" {
			return nil
		}
		end, err := parseEnd(until, s.env.Now())
		if err != nil {
			return err
		}
		return setEnd(user, kind+":"+name, end)
	}
}

func formatEnd(end time.Time) string { return end.Format(time.RFC3339) }

// RemoveEnded deletes the memberships whose end has passed, and records that in the audit log.
func (s *Accounts) RemoveEnded(ctx context.Context) error {
	ids, err := s.store.Read(ctx).Memberships().UsersWithEnded(maxEndsAtOnce)
	if err != nil {
		return err
	}
	var failures []error
	for _, id := range ids {
		err := s.updateIn(ctx, store.UserScope(id), func(tx *store.Tx) error {
			user, err := tx.Users().ByID(id)
			if errors.Is(err, store.ErrNotFound) {
				return nil
			}
			if err != nil {
				return err
			}
			return s.removeExpiredMemberships(tx, user)
		})
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// removeExpiredMemberships removes one user's ended memberships, and the roles bound within them.
func (s *Accounts) removeExpiredMemberships(tx *store.Tx, user *store.User) error {
	if len(user.Ended) == 0 {
		return nil
	}
	remaining := user.Memberships
	user.AddMemberships(user.Ended...)
	user.Ended = nil
	return s.EditUser(tx, audit.Background, user, func(user *store.User) error {
		user.Memberships = remaining
		return nil
	})
}
