package directory

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// AuditLog reads the audit log. Operations write their events themselves, in the transaction that they describe.
type AuditLog struct {
	store *store.Store
}

// Search lists events, newest first.
func (s *AuditLog) Search(ctx context.Context, query store.EventQuery) (store.SearchResult[*store.Event], error) {
	return s.store.ReadForSearch(ctx).Events().Search(query)
}

// After lists the events that follow a position, oldest first.
func (s *AuditLog) After(ctx context.Context, from store.Position, limit int) ([]*store.Event, error) {
	events, err := s.store.EventsAfter(ctx, from, limit)
	if errors.Is(err, store.ErrDiverged) {
		return nil, refusal.New(http.StatusGone, "A restore or a failover has undone the event at this position, "+
			`and ids repeat from there. Start again without "after".`)
	}
	return events, err
}

// describeChange says, for the audit log, how two records differ. It returns "" if they do not.
func describeChange(before, after *store.User) string {
	var parts []string
	note := func(changed bool, format string, args ...any) {
		if changed {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	note(before.PasswordHash != after.PasswordHash, "password set")
	note(before.Disabled != after.Disabled, "disabled: %t", after.Disabled)
	note(before.Service != after.Service, "service account: %t", after.Service)
	note(before.ProviderBlock != after.ProviderBlock, "withdrawn by provider: %t", after.ProviderBlock != store.NotBlocked)
	note(before.SCIMBlock != after.SCIMBlock, "switched off by provider: %t", after.SCIMBlock != store.NotBlocked)
	note(before.Email != after.Email || before.Domain != after.Domain, "email: %q", after.Email)
	newOwner := before.EmailSource != after.EmailSource || before.EmailProvider != after.EmailProvider
	note(
		newOwner && before.Email == after.Email,
		"email asserted by: %s",
		strings.TrimSpace(string(after.EmailSource)+" "+after.EmailProvider),
	)
	note(before.DisplayName != after.DisplayName, "display name: %q", after.DisplayName)
	note(before.Profile != after.Profile, "given name, family name or picture")

	gained := rolesFirst(store.MembershipsNotIn(before.Memberships, after.Memberships))
	for _, m := range gained {
		note(m.EndsAt.IsZero(), "+%s", describeMembership(m))
		note(!m.EndsAt.IsZero(), "+%s until %s", describeMembership(m), formatEnd(m.EndsAt))
	}
	for _, m := range rolesFirst(store.MembershipsNotIn(after.Memberships, before.Memberships)) {
		// One that only got another end is noted above.
		stays := slices.ContainsFunc(gained, func(other store.Membership) bool {
			return other.Kind == m.Kind && other.Name == m.Name && other.Source == m.Source && other.Provider == m.Provider
		})
		note(!stays, "-%s", describeMembership(m))
	}
	return strings.Join(parts, ", ")
}

func describeMembership(m store.Membership) string {
	if m.Kind == store.Denial {
		return "denied as " + m.Rule()
	}
	return m.Rule()
}

// rolesFirst sorts in place, since the log cuts a long line short.
func rolesFirst(memberships []store.Membership) []store.Membership {
	slices.SortStableFunc(memberships, func(a, b store.Membership) int { return strings.Compare(b.Kind, a.Kind) })
	return memberships
}
