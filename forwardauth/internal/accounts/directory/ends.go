package directory

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxEndsAtOnce bounds the users of one round of RemoveEnded.
const maxEndsAtOnce = 1000

// parseEnd reads when a membership ends. Nothing, or "never", is the zero time.
func (d *Directory) parseEnd(text string) (time.Time, error) {
	if text == "" || text == "never" {
		return time.Time{}, nil
	}
	var span config.Duration
	now := d.env.Now()
	end, err := time.Parse(time.RFC3339, text)
	if minute, minuteErr := time.Parse("2006-01-02T15:04", text); minuteErr == nil {
		end = minute
		err = nil
	} else if day, dayErr := time.Parse(time.DateOnly, text); dayErr == nil {
		end = day.AddDate(0, 0, 1)
		err = nil
	} else if span.UnmarshalText([]byte(text)) == nil {
		end = now.Add(span.Value())
		err = nil
	}
	switch {
	case err != nil:
		return time.Time{}, refusal.Invalid(
			"%.40q is not an end. Write a length such as 7d, a last day such as 2031-01-31, a time such as 2031-01-31T17:00:00Z, or never.",
			text,
		)
	case end.Unix() <= now.Unix() || end.After(now.AddDate(50, 0, 0)):
		return time.Time{}, refusal.Invalid("The end %.40q must lie ahead, within 50 years.", text)
	}
	return time.Unix(end.Unix(), 0).UTC(), nil
}

// prepareEnds returns the edit that gives ends to memberships, each named as by a rule.
func (d *Directory) prepareEnds(until map[string]string) (Edit, error) {
	ends := map[string]time.Time{}
	for rule, text := range until {
		end, err := d.parseEnd(text)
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
func (d *Directory) giving(kind, name, until string) Edit {
	return func(user *store.User) error {
		user.AddLocal(kind, store.FromAdmin, name)
		if until == "" {
			return nil
		}
		end, err := d.parseEnd(until)
		if err != nil {
			return err
		}
		return setEnd(user, kind+":"+name, end)
	}
}

func formatEnd(end time.Time) string { return end.Format(time.RFC3339) }

// RemoveEnded tidies away memberships that have stopped counting, and records that.
func (d *Directory) RemoveEnded(ctx context.Context) error {
	ids, err := d.store.Read(ctx).Memberships().UsersWithEnded(maxEndsAtOnce)
	if err != nil {
		return err
	}
	var failures []error
	for _, id := range ids {
		err := d.updateIn(ctx, store.OfUser(id), func(tx *store.Tx) error {
			user, err := tx.Users().ByID(id)
			if errors.Is(err, store.ErrNotFound) {
				return nil
			}
			if err != nil {
				return err
			}
			return d.removeEndedOf(tx, user)
		})
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// removeEndedOf removes one user's ended memberships, and the roles bound within them.
func (d *Directory) removeEndedOf(tx *store.Tx, user *store.User) error {
	if len(user.Ended) == 0 {
		return nil
	}
	remaining := user.Memberships
	user.AddMemberships(user.Ended...)
	user.Ended = nil
	return d.EditUser(tx, audit.Background, user, func(user *store.User) error {
		user.Memberships = remaining
		return nil
	})
}

// liftedByEnds says which deny rules will stop holding for a user by themselves.
func (d *Directory) liftedByEnds(user *store.User) (warnings []string) {
	for _, m := range user.Memberships {
		if m.EndsAt.IsZero() {
			continue
		}
		name, _, _ := strings.Cut(m.Name, "@")
		if m.Kind != policy.Role {
			name = m.Name
		}
		uses := d.env.Snapshot().Uses(func(use registry.Use) bool {
			granted := m.Kind == policy.Role && use.Kind == policy.Permission && slices.Contains(d.env.Snapshot().Roles[name], use.Value)
			return use.List == registry.Deny && (granted || use.Name == registry.Name{Kind: m.Kind, Value: name})
		})
		if len(uses) > 0 && len(warnings) < maxWarnings {
			warnings = append(warnings, fmt.Sprintf("When %s ends, these rules no longer stop them: %s.", m.Rule(), listUses(uses)))
		}
	}
	return warnings
}
