package directory

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A provider can bring a removed person back, in a new account. Removal must not be a way
// out of a deny rule, so the rules that stopped the old account are kept for the new one.

// keepDenials stores the deny rules that stop a user who is being removed, and describes them for the audit log.
func (s *Accounts) keepDenials(tx *store.Tx, user *store.User) (string, error) {
	identifiers, err := identifiersOf(tx.Reader, user)
	if err != nil {
		return "", err
	}
	denials := s.denialsOf(user)
	if err := tx.Denials().Replace(identifiers, denials); err != nil {
		return "", err
	}
	if len(denials) == 0 {
		return "", nil
	}
	var rules []string
	for _, denial := range denials {
		rules = append(rules, denial.Rule())
	}
	return "if a provider brings them back, they stay denied as " + strings.Join(rules, ", "), nil
}

// identifiersOf lists all by which a provider could bring a user back.
func identifiersOf(r *store.Reader, user *store.User) ([]store.Identifier, error) {
	identifiers := []store.Identifier{{Value: user.Name}} // which may be an address
	// Somebody who is denied must not pass that on to the owner of an address that they merely chose.
	if user.EmailSource != store.EmailFromUser {
		identifiers = append(identifiers, store.Identifier{Value: user.Email})
	}
	links, err := r.Identities().OfUser(user.ID)
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		identifiers = append(identifiers, store.Identifier{Provider: link.Provider, Value: link.Subject}, store.Identifier{Value: link.Email})
	}
	record, err := r.SCIM().User(user.ID)
	if errors.Is(err, store.ErrNotFound) {
		return identifiers, nil
	}
	if err != nil {
		return nil, err
	}
	return append(identifiers,
		store.Identifier{Provider: record.Provider, Value: record.ExternalKey},
		store.Identifier{Provider: record.Provider, Value: record.NameKey},
	), nil
}

// denialsOf lists the deny rules that stop a user by their name, or by what admins gave them.
// Each lasts as long as what it rests on. A provider will itself say again what it said before.
func (s *Accounts) denialsOf(user *store.User) []store.Membership {
	snapshot := s.env.Snapshot()
	local := store.User{Name: user.Name, AdminDomain: user.AdminDomain}
	local.Memberships = slices.DeleteFunc(slices.Clone(user.Memberships), func(m store.Membership) bool { return !m.IsLocal() })

	// Take the memberships away in the order of their ends, and see which rules match until then.
	ends := map[string]time.Time{}
	for {
		var nextEnd time.Time
		if seconds := local.CapExpiry(0); seconds != 0 {
			nextEnd = time.Unix(seconds, 0).UTC()
		}
		who := snapshot.Subject(&local)
		for _, rule := range snapshot.DenyRulesMatching(&who) {
			ends[rule] = nextEnd
		}
		if nextEnd.IsZero() {
			break
		}
		local.RemoveMemberships(func(m store.Membership) bool { return m.EndsAt.Equal(nextEnd) })
	}

	var denials []store.Membership
	for _, rule := range slices.Sorted(maps.Keys(ends)) {
		denials = append(denials, store.Membership{Kind: store.Denial, Name: rule, Source: store.FromAdmin, EndsAt: ends[rule]})
	}
	return denials
}

// InheritDenials returns the edit that gives a provider's new account the denials of the same person's earlier one.
func InheritDenials(r *store.Reader, identifiers []store.Identifier) (Edit, error) {
	kept, err := r.Denials().For(identifiers)
	if err != nil {
		return nil, err
	}
	longest := map[string]store.Membership{}
	for _, denial := range kept {
		other, seen := longest[denial.Name]
		if !seen || denial.EndsAt.IsZero() || !other.EndsAt.IsZero() && denial.EndsAt.After(other.EndsAt) {
			longest[denial.Name] = denial
		}
	}
	return func(user *store.User) error {
		has := user.Names(store.Denial)
		for _, rule := range slices.Sorted(maps.Keys(longest)) {
			if !slices.Contains(has, rule) {
				user.AddMemberships(longest[rule])
			}
		}
		return nil
	}, nil
}

// isDenial reports whether a membership is an inherited denial, or a group from a provider that was removed.
func isDenial(m store.Membership) bool {
	return m.Kind == store.Denial || m.Former
}
