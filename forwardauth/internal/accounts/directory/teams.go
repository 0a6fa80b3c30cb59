package directory

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const maxDescription = 500

// TeamNoun is what people call a kind of team.
func TeamNoun(kind string) string {
	if kind == policy.Org {
		return "organisation"
	}
	return kind
}

// findTeam finds a group or an organisation.
func (d *Directory) findTeam(r *store.Reader, kind, name string) (*store.Team, error) {
	team, err := r.Teams().ByName(kind, name)
	return team, found(err, TeamNoun(kind), name)
}

// checkTeam refuses a team that is missing, or no longer as it was seen.
func (d *Directory) checkTeam(r *store.Reader, kind string, ref Ref) error {
	team, err := d.findTeam(r, kind, ref.Name)
	return cmp.Or(err, ref.check(TeamNoun(kind), Version(team)))
}

// SaveTeam creates a team, or changes its description.
func (d *Directory) SaveTeam(ctx context.Context, by audit.Actor, mode Mode, kind string, ref Ref, description *string) error {
	name := ref.Name
	if err := policy.CheckTeamName(name); err != nil {
		return invalid("Name", err)
	}
	return d.update(ctx, func(tx *store.Tx) error {
		team, err := tx.Teams().ByName(kind, name)
		if err := cmp.Or(mode.expect(err, TeamNoun(kind), name), ref.check(TeamNoun(kind), Version(team))); err != nil {
			return err
		}
		team = cmp.Or(team, &store.Team{Kind: kind, Name: name})
		assign(&team.Description, description)
		if err := plaintext.Check(team.Description, maxDescription); err != nil {
			return invalid("Description", err)
		}
		if err := tx.Teams().Save(team); err != nil {
			return err
		}
		return d.audit.Record(tx, by, kind+"."+string(mode), name, team.Description)
	})
}

// DeleteTeam removes a team, its memberships and the roles bound within it.
func (d *Directory) DeleteTeam(ctx context.Context, by audit.Actor, kind string, ref Ref) error {
	name := ref.Name
	return d.update(ctx, func(tx *store.Tx) error {
		if err := d.checkTeam(tx.Reader, kind, ref); err != nil {
			return err
		}
		return d.removeTeam(tx, by, registry.Name{Kind: kind, Value: name}, "")
	})
}

// SetMember puts a user in a team, with exactly these roles within it. With no until, a member keeps the
// end that they have. For someone whom a provider keeps in the team, until is the end of the roles.
func (d *Directory) SetMember(
	ctx context.Context,
	by audit.Actor,
	kind string,
	ref Ref,
	userName string,
	roles []string,
	until string,
) error {
	end, err := d.parseEnd(until)
	if err != nil {
		return err
	}
	within := kind + ":" + ref.Name
	var bindings []string
	for _, role := range roles {
		if err := policy.CheckName(role); err != nil {
			return invalid("Role", err)
		}
		bindings = append(bindings, policy.JoinWithin(role, within))
	}
	return d.editMember(ctx, by, kind, ref, userName, func(user *store.User) error {
		user.RemoveMemberships(func(m store.Membership) bool {
			_, boundTo, _ := strings.Cut(m.Name, "@")
			return m.Kind == policy.Role && boundTo == within && !slices.Contains(bindings, m.Name)
		})
		user.AddLocal(policy.Role, store.FromAdmin, bindings...)

		providerKeeps := slices.ContainsFunc(user.Memberships, func(m store.Membership) bool {
			return m.Kind == kind && m.Name == ref.Name && !m.IsLocal() && d.env.Snapshot().Counts(m)
		})
		switch {
		case !providerKeeps:
			return d.giving(kind, ref.Name, until)(user)
		case until == "": // giving a role to a provider's member must not make them a member for good
			return nil
		case len(bindings) == 0: // "never" makes the membership the admin's, and any other end is refused
			return d.giving(kind, ref.Name, until)(user)
		}
		for _, binding := range bindings {
			if err := setEnd(user, policy.Role+":"+binding, end); err != nil {
				return err
			}
		}
		return nil
	})
}

// RemoveMember takes a user out of a team. A provider may put them back at their next login.
func (d *Directory) RemoveMember(ctx context.Context, by audit.Actor, kind string, ref Ref, userName string) error {
	name := ref.Name
	return d.editMember(ctx, by, kind, ref, userName, func(user *store.User) error {
		// This also lifts a denial that they inherited for the team.
		user.RemoveMemberships(func(m store.Membership) bool { return m.Rule() == kind+":"+name })
		return nil
	})
}

func (d *Directory) editMember(ctx context.Context, by audit.Actor, kind string, ref Ref, userName string, edit Edit) error {
	_, err := d.withUser(ctx, Named(userName), func(tx *store.Tx, user *store.User) error {
		if err := d.checkTeam(tx.Reader, kind, ref); err != nil {
			return err
		}
		return d.EditUser(tx, by, user, edit)
	})
	return err
}
