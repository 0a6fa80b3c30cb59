package directory

import (
	"context"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const maxDescription = 500

// Teams reads and changes groups and organisations, and their members. The two differ
// only in name, so each method takes a kind: policy.Group or policy.Org.
type Teams struct {
	*backend
	accounts *Accounts
}

// TeamNoun is what people call a kind of team.
func TeamNoun(kind string) string {
	if kind == policy.Org {
		return "organisation"
	}
	return kind
}

// Get finds a group or an organisation.
func (s *Teams) Get(ctx context.Context, kind, name string) (*store.Team, error) {
	team, err := s.store.Read(ctx).Teams().ByName(kind, name)
	return team, explainMissing(err, TeamNoun(kind), name)
}

// Search lists the teams of one kind whose name contains a text.
func (s *Teams) Search(ctx context.Context, kind, text string, page store.Page) (store.SearchResult[*store.Team], error) {
	return s.store.ReadForSearch(ctx).Teams().Search(kind, text, page)
}

// CountMembers counts the users in a team.
func (s *Teams) CountMembers(ctx context.Context, kind, name string) (int, error) {
	return s.store.ReadForSearch(ctx).Memberships().Count(kind, name)
}

// readTeam returns a team that is about to change, or a blank one that is about to be created.
func readTeam(r *store.Reader, mode Mode, kind string, ref Ref) (*store.Team, error) {
	team, lookupErr := r.Teams().ByName(kind, ref.Name)
	if err := mode.check(lookupErr, TeamNoun(kind), ref.Name); err != nil {
		return nil, err
	}
	if err := ref.check(TeamNoun(kind), Version(team)); err != nil {
		return nil, err
	}
	if mode == Create {
		return &store.Team{Kind: kind, Name: ref.Name}, nil
	}
	return team, nil
}

// Save creates a team, or changes its description unless that is nil.
func (s *Teams) Save(ctx context.Context, request Request, mode Mode, kind string, ref Ref, description *string) (Result, error) {
	if err := policy.CheckTeamName(ref.Name); err != nil {
		return Result{}, errInvalidField("Name", err)
	}
	name := registry.Name{Kind: kind, Value: ref.Name}
	op := operation{subject: name}
	op.change = func(tx *store.Tx) error {
		team, err := readTeam(tx.Reader, mode, kind, ref)
		if err != nil {
			return err
		}
		assign(&team.Description, description)
		if err := plaintext.Check(team.Description, maxDescription); err != nil {
			return errInvalidField("Description", err)
		}
		if err := tx.Teams().Save(team); err != nil {
			return err
		}
		return s.audit.Record(tx, request.Actor, kind+"."+string(mode), ref.Name, team.Description)
	}
	if mode == Create {
		op.warnings = func(after inspector) ([]string, error) { return after.inherited(name) }
	}
	return s.run(ctx, request, op)
}

// Delete removes a team, its memberships and the roles bound within it. The warnings name the rules that go with it.
func (s *Teams) Delete(ctx context.Context, request Request, kind string, ref Ref) (Result, error) {
	name := registry.Name{Kind: kind, Value: ref.Name}
	var warnings []string
	change := func(tx *store.Tx) error {
		if _, err := readTeam(tx.Reader, Change, kind, ref); err != nil {
			return err
		}
		warnings = removalWarnings(s.env.Snapshot(), name)
		return s.removeTeam(tx, request.Actor, name, "")
	}
	result, err := s.run(ctx, request, operation{subject: name, change: change})
	if err != nil {
		return Result{}, err
	}
	result.Warnings = warnings
	return result, nil
}

// Member describes a user's place in a team.
type Member struct {
	Kind string
	Team Ref
	User string
	// Roles are all the roles that the user is to have within the team.
	Roles []string
	// Until is when the membership ends. If it is empty, a member keeps the end that they
	// have. For someone whom a provider keeps in the team, it is when the roles end.
	Until string
}

// SetMember puts a user in a team, and replaces the roles that they have within it.
func (s *Teams) SetMember(ctx context.Context, request Request, member Member) (Result, error) {
	end, err := parseEnd(member.Until, s.env.Now())
	if err != nil {
		return Result{}, err
	}
	within := member.Kind + ":" + member.Team.Name
	var bindings []string
	for _, role := range member.Roles {
		if err := policy.CheckName(role); err != nil {
			return Result{}, errInvalidField("Role", err)
		}
		bindings = append(bindings, policy.JoinWithin(role, within))
	}
	join := s.accounts.giving(member.Kind, member.Team.Name, member.Until)

	return s.editMember(ctx, request, member.Kind, member.Team, member.User, func(user *store.User) error {
		user.RemoveMemberships(func(m store.Membership) bool {
			_, boundTo, _ := strings.Cut(m.Name, "@")
			return m.Kind == policy.Role && boundTo == within && !slices.Contains(bindings, m.Name)
		})
		user.AddLocal(policy.Role, store.FromAdmin, bindings...)

		providerKeeps := slices.ContainsFunc(user.Memberships, func(m store.Membership) bool {
			return m.Rule() == within && !m.IsLocal() && s.env.Snapshot().GrantsAccess(m)
		})
		switch {
		case !providerKeeps:
			return join(user)
		case member.Until == "": // giving a role to a provider's member must not make them a member for good
			return nil
		case len(bindings) == 0: // "never" makes the membership the admin's, and any other end is refused
			return join(user)
		}
		for _, binding := range bindings {
			if err := setEnd(user, policy.Role+":"+binding, end); err != nil {
				return err
			}
		}
		return nil
	})
}

// RemoveMember takes a user out of a team, and lifts a denial that they inherited for it.
// A provider may put them back at their next login.
func (s *Teams) RemoveMember(ctx context.Context, request Request, kind string, team Ref, userName string) (Result, error) {
	return s.editMember(ctx, request, kind, team, userName, func(user *store.User) error {
		user.RemoveMemberships(func(m store.Membership) bool { return m.Rule() == kind+":"+team.Name })
		return nil
	})
}

func (s *Teams) editMember(ctx context.Context, request Request, kind string, team Ref, userName string, edit Edit) (Result, error) {
	result, err := s.runOnUser(ctx, request, userOperation{
		user:    Named(userName),
		subject: registry.Name{Kind: kind, Value: team.Name},
		change: func(tx *store.Tx, user *store.User) error {
			if _, err := readTeam(tx.Reader, Change, kind, team); err != nil {
				return err
			}
			return s.accounts.EditUser(tx, request.Actor, user, edit)
		},
	})
	return result.Result, err
}

// RolesWithin lists the roles that a user has within one team.
func RolesWithin(user *store.User, kind, name string) []string {
	roles := []string{}
	for _, binding := range user.Names(policy.Role) {
		role, within, _ := strings.Cut(binding, "@")
		if within == kind+":"+name {
			roles = append(roles, role)
		}
	}
	return roles
}
