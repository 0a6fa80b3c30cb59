package directory

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Roles reads roles, changes those that are stored, and gives them to users.
type Roles struct {
	*backend
	accounts *Accounts
}

// IsFixed reports whether a role is built in or comes from the config file.
func (s *Roles) IsFixed(name string) bool {
	_, inFile := s.env.Settings.Roles[name]
	return inFile || name == config.AdminRole
}

// Permissions returns the permissions that a role grants.
func (s *Roles) Permissions(role string) ([]string, error) {
	permissions, exists := s.env.Snapshot().Roles[role]
	if !exists {
		return nil, errMissing("role", role)
	}
	return permissions, nil
}

func (s *Roles) refuseFixed(name string) error {
	if name == config.AdminRole {
		return refusal.Conflict("The role %q is built in.", name)
	}
	if s.IsFixed(name) {
		return errDeclared("role", name)
	}
	return nil
}

// Save creates a role, or replaces its permissions unless they are nil.
func (s *Roles) Save(ctx context.Context, request Request, mode Mode, ref Ref, permissions []string) (Result, error) {
	name := ref.Name
	if err := s.refuseFixed(name); err != nil {
		return Result{}, err
	}
	if err := policy.CheckName(name); err != nil {
		return Result{}, errInvalidField("Name", err)
	}
	if err := s.env.Snapshot().CheckRole(name, permissions); err != nil {
		return Result{}, refuseConfig(err)
	}

	d := definition{kind: store.RoleDefinition, ref: ref, mode: mode}
	var liftedRules []string
	change := func(tx *store.Tx) error {
		var role registry.StoredRole
		if err := s.readDefinition(tx, d, &role); err != nil {
			return err
		}
		if permissions != nil {
			role.Permissions = slices.Compact(slices.Sorted(slices.Values(permissions)))
		}
		if err := checkDeniedPermissionsStay(s.env.Snapshot(), name, role.Permissions); err != nil {
			return err
		}
		liftedRules = lostPermissionWarnings(s.env.Snapshot(), name, role.Permissions)
		return s.saveDefinition(tx, request.Actor, d, &role, role)
	}
	warnings := func(after inspector) ([]string, error) {
		if mode == Create {
			return after.inherited(RoleName(name))
		}
		return liftedRules, nil
	}
	return s.run(ctx, request, operation{subject: RoleName(name), change: change, warnings: warnings})
}

// checkDeniedPermissionsStay refuses to take from a role a permission that a deny rule names and no other role grants.
func checkDeniedPermissionsStay(rules *registry.Snapshot, role string, kept []string) error {
	lost := slices.DeleteFunc(slices.Clone(rules.Roles[role]), func(permission string) bool {
		return slices.Contains(kept, permission) || len(rules.Roles.Granting(permission)) > 1
	})
	denying := denyRulesForPermissions(rules, lost)
	if len(denying) > 0 {
		return refusal.Conflict("Only the role %q grants what a rule denies: %s. Change the rule first.", role, listUses(denying))
	}
	return nil
}

// Delete removes a role from everyone. It refuses while a rule depends on the role.
func (s *Roles) Delete(ctx context.Context, request Request, ref Ref) (Result, error) {
	if err := s.refuseFixed(ref.Name); err != nil {
		return Result{}, err
	}
	return s.deleteDefinition(ctx, request, store.RoleDefinition, ref, func(tx *store.Tx) error {
		return tx.Memberships().UnbindRole(ref.Name, policy.Role)
	})
}

// Give has a user hold a role everywhere. If until is empty, a holder keeps the end that they have.
func (s *Roles) Give(ctx context.Context, request Request, role Ref, userName, until string) (Result, error) {
	return s.editHolder(ctx, request, role, userName, s.accounts.giving(policy.Role, role.Name, until))
}

// Take undoes [Roles.Give].
func (s *Roles) Take(ctx context.Context, request Request, role Ref, userName string) (Result, error) {
	return s.editHolder(ctx, request, role, userName, func(user *store.User) error {
		user.RemoveMemberships(func(m store.Membership) bool { return m.Rule() == policy.Role+":"+role.Name })
		return nil
	})
}

func (s *Roles) editHolder(ctx context.Context, request Request, role Ref, userName string, edit Edit) (Result, error) {
	result, err := s.runOnUser(ctx, request, userOperation{
		user:    Named(userName),
		subject: RoleName(role.Name),
		change: func(tx *store.Tx, user *store.User) error {
			if err := role.check("role", definitionVersion(s.env.Snapshot(), RoleName(role.Name))); err != nil {
				return err
			}
			return s.accounts.EditUser(tx, request.Actor, user, edit)
		},
	})
	return result.Result, err
}

// FormerRole is a role that left the config file while people held it.
type FormerRole struct {
	Name    string
	Holders int
	// Exists says that there is a role of that name again.
	Exists bool
	// Denied lists the deny rules that still stop its former holders.
	Denied string
	// Lifted lists those of the deny rules that would not stop a holder of today's role of that name.
	Lifted string
}

// Former lists the roles that still have former holders, by name.
func (s *Roles) Former(ctx context.Context) ([]FormerRole, error) {
	return s.inspect(s.store.ReadForSearch(ctx)).formerRoles()
}

func (i inspector) formerRoles() ([]FormerRole, error) {
	var roles []FormerRole
	for _, name := range slices.Sorted(maps.Keys(i.rules.ConfigRecord.FormerRoles)) {
		holders, err := i.reader.Memberships().CountHolders(name, store.FormerRole)
		if err != nil {
			return nil, err
		}
		if holders == 0 {
			continue
		}
		_, exists := i.rules.Roles[name]
		roles = append(roles, FormerRole{
			Name:    name,
			Holders: holders,
			Exists:  exists,
			Denied:  listUses(denyRulesForFormerHolders(i.rules, name)),
			Lifted:  listUses(denyRulesLiftedByReturn(i.rules, name)),
		})
	}
	return roles, nil
}

func denyRulesForFormerHolders(rules *registry.Snapshot, role string) []registry.Reference {
	return append(denyRulesNaming(rules, RoleName(role)), denyRulesForPermissions(rules, rules.ConfigRecord.FormerRoles[role])...)
}

// denyRulesLiftedByReturn lists the deny rules for permissions that a role had when it left, and has no more.
func denyRulesLiftedByReturn(rules *registry.Snapshot, role string) []registry.Reference {
	return denyRulesForLostPermissions(rules, rules.ConfigRecord.FormerRoles[role], rules.Roles[role])
}

// SettleFormer gives a role back to its former holders, or else forgets them. The warnings name the deny rules that this lifts.
func (s *Roles) SettleFormer(ctx context.Context, request Request, name string, giveBack bool) (Result, error) {
	var lifted []registry.Reference
	change := func(tx *store.Tx) error {
		holders, err := tx.Memberships().CountHolders(name, store.FormerRole)
		if err != nil {
			return err
		}
		if holders == 0 {
			return refusal.NotFound("The role %.64q has no former holders.", name)
		}
		detail := fmt.Sprintf("former holders: %d", holders)
		if giveBack {
			lifted = denyRulesLiftedByReturn(s.env.Snapshot(), name)
			err = s.giveBack(tx, request.Actor, name, detail)
		} else {
			lifted = denyRulesForFormerHolders(s.env.Snapshot(), name)
			err = s.forget(tx, request.Actor, name, detail)
		}
		if err != nil {
			return err
		}
		return editRecord(tx, func(past *registry.ConfigRecord) error {
			delete(past.FormerRoles, name)
			return nil
		})
	}
	result, err := s.run(ctx, request, operation{subject: RoleName(name), change: change})
	if err != nil {
		return Result{}, err
	}
	if len(lifted) > 0 {
		result.Warnings = []string{"These rules no longer stop them: " + listUses(lifted) + "."}
	}
	return result, nil
}

func (s *Roles) giveBack(tx *store.Tx, by audit.Actor, role, detail string) error {
	if _, exists := s.env.Snapshot().Roles[role]; !exists {
		return refusal.Conflict("There is no role %q to give back. Declare or create it first.", role)
	}
	if err := tx.Memberships().RebindRole(role, store.FormerRole, policy.Role); err != nil {
		return err
	}
	return s.audit.Record(tx, by, "role.give-back", role, detail)
}

func (s *Roles) forget(tx *store.Tx, by audit.Actor, role, detail string) error {
	if err := tx.Memberships().UnbindRole(role, store.FormerRole); err != nil {
		return err
	}
	return s.audit.Record(tx, by, "role.forget", role, detail)
}
