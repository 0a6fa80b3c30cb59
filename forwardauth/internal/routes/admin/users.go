package admin

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var (
	usersPage  = page.New(templates, "users")
	userPage   = page.New(templates, "user")
	invitePage = page.New(templates, "invite")
)

func (p Pages) userRoutes() map[string]web.Handler {
	list := screen(p.listUsers)
	one := screen(func(v *web.Visit, after error) error { return p.showUser(v, after, data{}) })
	// stay runs an action and comes back to the user's page.
	stay := func(done string, action func(v *web.Visit, user directory.Ref) error) web.Handler {
		return one.post(done, func(v *web.Visit) (string, error) {
			return pathTo("users", v.PathValue("name")), action(v, shown(v))
		})
	}
	return map[string]web.Handler{
		"GET /admin/users":  list.get,
		"POST /admin/users": list.post("added", p.createUser),
		"POST /admin/users/{name}/invitation": func(v *web.Visit) error {
			made, err := p.directory.Invite(v.Context(), v.Actor(), directory.Change, shown(v), directory.UserChange{})
			return p.showUser(v, err, data{"Invitation": made})
		},
		"POST /admin/users/{name}/invitation/withdraw": stay("withdrawn", func(v *web.Visit, user directory.Ref) error {
			return p.directory.WithdrawInvitation(v.Context(), v.Actor(), user)
		}),
		"GET /admin/invite":        screen(p.askWhomToInvite).get,
		"POST /admin/invite":       p.invite,
		"GET /admin/users/{name}":  one.get,
		"POST /admin/users/{name}": stay("saved", p.updateUser),
		"POST /admin/users/{name}/until": stay("saved", func(v *web.Visit, user directory.Ref) error {
			_, err := p.directory.UpdateUser(
				v.Context(),
				v.Actor(),
				user,
				directory.UserChange{Until: map[string]string{v.Field("what"): v.Field("until")}},
			)
			return err
		}),
		"POST /admin/users/{name}/confirm-email": stay("saved", p.changeUser(directory.UserChange{ConfirmEmail: true})),
		"POST /admin/users/{name}/lift-denials":  stay("saved", p.changeUser(directory.UserChange{LiftDenials: true})),
		"POST /admin/users/{name}/remove": one.post("removed", func(v *web.Visit) (string, error) {
			return "/admin/users", p.directory.DeleteUser(v.Context(), v.Actor(), shown(v))
		}),
		"POST /admin/users/{name}/logout": stay("ended", func(v *web.Visit, user directory.Ref) error {
			return p.directory.SignOutEverywhere(v.Context(), v.Actor(), user)
		}),
		"POST /admin/users/{name}/sessions/{id}/end": stay("ended", func(v *web.Visit, _ directory.Ref) error {
			return p.directory.EndSession(v.Context(), v.Actor(), "", v.PathValue("id"))
		}),
		"POST /admin/users/{name}/tokens/{id}/revoke": stay("revoked", func(v *web.Visit, _ directory.Ref) error {
			return p.directory.RevokeToken(v.Context(), v.Actor(), "", directory.Named(v.PathValue("id")))
		}),
		"POST /admin/users/{name}/reset-factors": stay("reset", func(v *web.Visit, user directory.Ref) error {
			return p.directory.ResetFactors(v.Context(), v.Actor(), user)
		}),
		"POST /admin/users/{name}/tokens": func(v *web.Visit) error {
			var secret string
			spec, err := v.TokenSpec()
			if err == nil {
				_, secret, err = p.directory.CreateToken(v.Context(), v.Actor(), shown(v), spec)
			}
			return p.showUser(v, err, data{"NewToken": secret})
		},
		"POST /admin/users/{name}/password-link": func(v *web.Visit) error {
			link, err := p.directory.PasswordLink(v.Context(), v.Actor(), shown(v))
			return p.showUser(v, err, data{"Link": link})
		},
	}
}

// endsOf returns when each user's membership ends, or the zero time.
func endsOf(users []*store.User, kind, name string) []time.Time {
	ends := make([]time.Time, len(users))
	for i, user := range users {
		for _, m := range user.Memberships {
			if m.Kind == kind && m.Name == name && !m.EndsAt.IsZero() {
				ends[i] = m.EndsAt
			}
		}
	}
	return ends
}

// givenByAdmins lists the memberships that may have an end.
func givenByAdmins(user *store.User) []store.Membership {
	given := slices.DeleteFunc(slices.Clone(user.Memberships), func(m store.Membership) bool { return !directory.CanEnd(m) })
	slices.SortFunc(given, func(a, b store.Membership) int { return strings.Compare(a.Rule(), b.Rule()) })
	return given
}

func userName(user *store.User) string { return user.Name }

// findUsers returns the page that a visit asks for: of all users, or of those with a membership.
func (p Pages) findUsers(v *web.Visit, kind, name string) ([]*store.User, onward, error) {
	query := store.UserQuery{Page: asked(v), Search: v.Field("q"), Kind: kind, Name: name}
	found, err := p.directory.SearchUsers(v.Context(), query)
	if err != nil {
		return nil, onward{}, err
	}
	users, next := cutFound(v, found, userName)
	ahead, err := p.directory.UsersAhead(v.Context(), query, found.StoppedAt)
	next.Ahead = len(ahead) > 0
	return append(users, ahead...), next, err
}

func (p Pages) listUsers(v *web.Visit, after error) error {
	users, next, err := p.findUsers(v, "", "")
	if err != nil {
		return err
	}
	factors, err := p.directory.FactorKinds(v.Context(), users)
	if err != nil {
		return err
	}
	return show(v, after, usersPage, "users", "Users", data{"Users": users, "Factors": factors, "Next": next})
}

func (p Pages) createUser(v *web.Visit) (string, error) {
	_, err := p.directory.CreateUser(
		v.Context(),
		v.Actor(),
		v.Field("name"),
		directory.UserChange{Email: new(v.Field("email")), Service: new(v.Checked("service"))},
	)
	return pathTo("users", v.Field("name")), err
}

func (p Pages) askWhomToInvite(v *web.Visit, after error) error {
	return show(v, after, invitePage, "users", "Invite someone", data{"Mail": p.env.Settings.Notify.SMTP != nil})
}

func (p Pages) invite(v *web.Visit) error {
	made, err := p.directory.Invite(v.Context(), v.Actor(), directory.Create, typed(v, "name"), p.readUserForm(v))
	if err != nil {
		return p.askWhomToInvite(v, err)
	}
	v.SetPathValue("name", v.Field("name"))
	v.Form.Set("done", "added")
	return p.showUser(v, nil, data{"Invitation": made})
}

func (p Pages) readUserForm(v *web.Visit) directory.UserChange {
	return directory.UserChange{
		Email: new(v.Field("email")), DisplayName: new(v.Field("display_name")), Disabled: new(v.Checked("disabled")),
		Groups: p.teamNames(v, policy.Group, "groups"), Orgs: p.teamNames(v, policy.Org, "orgs"), Roles: web.Lines(v.Field("roles")),
	}
}

// teamNames reads one name a line, and "family, kids" as two: unless a team has that very
// name, or it is a distinguished name such as cn=ops,dc=example.
func (p Pages) teamNames(v *web.Visit, kind, field string) []string {
	names := []string{}
	for _, line := range web.Lines(v.Field(field)) {
		if strings.Contains(line, ",") && !strings.Contains(line, "=") {
			if _, err := p.directory.Team(v.Context(), kind, line); refusal.As(err) != nil {
				line = strings.ReplaceAll(line, ",", "\n")
			}
		}
		names = append(names, web.Lines(line)...)
	}
	return names
}

func (p Pages) updateUser(v *web.Visit, user directory.Ref) error {
	_, err := p.directory.UpdateUser(v.Context(), v.Actor(), user, p.readUserForm(v))
	return err
}

// changeUser returns the action of a button that always makes the same change.
func (p Pages) changeUser(change directory.UserChange) func(*web.Visit, directory.Ref) error {
	return func(v *web.Visit, user directory.Ref) error {
		_, err := p.directory.UpdateUser(v.Context(), v.Actor(), user, change)
		return err
	}
}

func (p Pages) showUser(v *web.Visit, after error, content data) error {
	user, err := p.directory.User(v.Context(), v.PathValue("name"))
	if err != nil {
		return err
	}
	held, err := p.directory.HoldingsOf(v.Context(), user.ID)
	if err != nil {
		return err
	}
	if content["InvitedUntil"], content["Invitable"], err = p.directory.InvitedUntil(v.Context(), user); err != nil {
		return err
	}
	fields := directory.UserChange{
		Email: &user.Email, DisplayName: &user.DisplayName, Disabled: &user.Disabled,
		Groups: user.LocalNames(policy.Group), Orgs: user.LocalNames(policy.Org), Roles: user.Names(policy.Role),
	}
	if v.Unsaved(after).Has("roles") {
		fields = p.readUserForm(v)
	}
	maps.Copy(content, data{
		"User": user, "View": directory.ViewUser(user), "Fields": fields, "Disabled": *fields.Disabled, "Path": pathTo("users", user.Name),
		"Version": directory.UserVersion(user), "Given": givenByAdmins(user), "Opens": opening(p.directory.Reach().OpensFor(user)),
		"Sessions": held.Sessions, "Offline": held.Offline, "CurrentID": v.Login.ID, "Tokens": held.Tokens, "Links": held.Links,
		"AwaitedBy": held.AwaitedBy, "Passwords": p.env.Settings.PasswordsOn(),
		"Factors": append(held.Factors.Of(store.Passkey), held.Factors.Of(store.TOTP)...),
	})
	return p.showNamed(v, after, userPage, "users", user.Name, directory.UserName(user.Name), content)
}
