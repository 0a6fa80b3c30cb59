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
	one := screen(func(v *web.Visit, after outcome) error { return p.showUser(v, after, v.PathValue("name"), data{}) })
	back := toShown("users")
	credentials := p.directory.Credentials
	const user = "POST /admin/users/{name}"
	return map[string]web.Handler{
		"GET /admin/users":        list.get,
		"POST /admin/users":       list.post(p.createUser, toCreated("users"), "added"),
		"GET /admin/invite":       screen(p.askWhomToInvite).get,
		"POST /admin/invite":      p.inviteNewUser,
		"GET /admin/users/{name}": one.get,

		user:                          one.post(p.updateUser(p.readUserForm), back, "saved"),
		user + "/until":               one.post(p.updateUser(readEndForm), back, "saved"),
		user + "/confirm-email":       one.post(p.updateUser(always(directory.UserChange{ConfirmEmail: true})), back, "saved"),
		user + "/lift-denials":        one.post(p.updateUser(always(directory.UserChange{LiftDenials: true})), back, "saved"),
		user + "/rename":              p.renameUser,
		user + "/remove":              one.post(onShown(p.directory.Users.Delete), toList("users"), "removed"),
		user + "/logout":              one.post(onShown(p.directory.Sessions.EndAll), back, "ended"),
		user + "/sessions/{id}/end":   one.post(p.endSession, back, "ended"),
		user + "/tokens":              p.createToken,
		user + "/tokens/{id}/revoke":  one.post(p.revokeToken, back, "revoked"),
		user + "/reset-factors":       one.post(onShown(credentials.ResetFactors), back, "reset"),
		user + "/password-link":       p.makePasswordLink,
		user + "/invitation":          p.inviteShownUser,
		user + "/invitation/withdraw": one.post(onShown(credentials.WithdrawInvitation), back, "withdrawn"),
	}
}

// renameUser shows the renamed user without a redirect. The warnings are about the old
// name, so a later page could not find them, and an admin who renames themselves is signed out by then.
func (p Pages) renameUser(v *web.Visit) error {
	newName := v.Field("new_name")
	after := submit(v, func(v *web.Visit, request directory.Request) (directory.Result, error) {
		renamed, err := p.directory.Users.Rename(v.Context(), request, shown(v), newName)
		return renamed.Result, err
	})
	if !after.saved() {
		return p.showUser(v, after, v.PathValue("name"), data{})
	}
	v.Form.Set("done", "renamed")
	return p.showUser(v, after, newName, data{})
}

func (p Pages) endSession(v *web.Visit, request directory.Request) (directory.Result, error) {
	return p.directory.Sessions.End(v.Context(), request, "", v.PathValue("id"))
}

func (p Pages) revokeToken(v *web.Visit, request directory.Request) (directory.Result, error) {
	return p.directory.Tokens.Revoke(v.Context(), request, "", directory.Named(v.PathValue("id")))
}

func (p Pages) createToken(v *web.Visit) error {
	name := v.PathValue("name")
	spec, err := v.TokenSpec()
	if err != nil {
		return p.showUser(v, outcome{err: err}, name, data{})
	}
	made, err := p.directory.Tokens.Create(v.Context(), requestOf(v), shown(v), spec)
	return p.showUser(v, outcome{err: err, result: made.Result}, name, data{"NewToken": made.Secret})
}

func (p Pages) makePasswordLink(v *web.Visit) error {
	made, err := p.directory.Credentials.PasswordLink(v.Context(), requestOf(v), shown(v))
	return p.showUser(v, outcome{err: err, result: made.Result}, v.PathValue("name"), data{"Link": made.URL})
}

func (p Pages) inviteShownUser(v *web.Visit) error {
	made, err := p.directory.Credentials.Invite(v.Context(), requestOf(v), directory.Change, shown(v), directory.UserChange{})
	return p.showUser(v, outcome{err: err, result: made.Result}, v.PathValue("name"), data{"Invitation": made.Invitation})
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

// findUsers returns the requested page of the users who have a membership, or of all users if kind is empty.
func (p Pages) findUsers(v *web.Visit, kind, name string) ([]*store.User, continuation, error) {
	query := store.UserQuery{Page: requestedPage(v), Search: v.Field("q"), Kind: kind, Name: name}
	found, err := p.directory.Users.Search(v.Context(), query)
	if err != nil {
		return nil, continuation{}, err
	}
	users, next := paginateFound(v, found, userName)
	ahead, err := p.directory.Users.SearchAhead(v.Context(), query, found.StoppedAt)
	next.Ahead = len(ahead) > 0
	return append(users, ahead...), next, err
}

func (p Pages) listUsers(v *web.Visit, after outcome) error {
	users, next, err := p.findUsers(v, "", "")
	if err != nil {
		return err
	}
	factors, err := p.directory.Credentials.FactorKinds(v.Context(), users)
	if err != nil {
		return err
	}
	content := data{"Users": users, "Factors": factors, "Next": next}
	return show(v, after, view{template: usersPage, section: "users", title: "Users", content: content})
}

func (p Pages) createUser(v *web.Visit, request directory.Request) (directory.Result, error) {
	change := directory.UserChange{Email: new(v.Field("email")), Service: new(v.Checked("service"))}
	created, err := p.directory.Users.Create(v.Context(), request, v.Field("name"), change)
	return created.Result, err
}

func (p Pages) askWhomToInvite(v *web.Visit, after outcome) error {
	content := data{"Mail": p.env.Settings.Notify.SMTP != nil}
	return show(v, after, view{template: invitePage, section: "users", title: "Invite someone", content: content})
}

// inviteNewUser shows the new user without a redirect, since the link can be shown only once.
func (p Pages) inviteNewUser(v *web.Visit) error {
	name := v.Field("name")
	var invitation directory.Invitation
	after := submit(v, func(v *web.Visit, request directory.Request) (directory.Result, error) {
		made, err := p.directory.Credentials.Invite(v.Context(), request, directory.Create, directory.Named(name), p.readUserForm(v))
		invitation = made.Invitation
		return made.Result, err
	})
	if !after.saved() {
		return p.askWhomToInvite(v, after)
	}
	v.Form.Set("done", "saved")
	return p.showUser(v, after, name, data{"Invitation": invitation})
}

func (p Pages) readUserForm(v *web.Visit) directory.UserChange {
	return directory.UserChange{
		Email:       new(v.Field("email")),
		DisplayName: new(v.Field("display_name")),
		Disabled:    new(v.Checked("disabled")),
		Groups:      p.teamNames(v, policy.Group, "groups"),
		Orgs:        p.teamNames(v, policy.Org, "orgs"),
		Roles:       web.Lines(v.Field("roles")),
	}
}

// readEndForm reads the form that gives a membership an end.
func readEndForm(v *web.Visit) directory.UserChange {
	return directory.UserChange{Until: map[string]string{v.Field("what"): v.Field("until")}}
}

// always is for a button that makes the same change every time.
func always(change directory.UserChange) func(*web.Visit) directory.UserChange {
	return func(*web.Visit) directory.UserChange { return change }
}

// teamNames reads one name from each line. It reads "family, kids" as two names, unless a team
// has exactly that name or it is a distinguished name such as cn=ops,dc=example.
func (p Pages) teamNames(v *web.Visit, kind, field string) []string {
	names := []string{}
	for _, line := range web.Lines(v.Field(field)) {
		if strings.Contains(line, ",") && !strings.Contains(line, "=") {
			_, err := p.directory.Teams.Get(v.Context(), kind, line)
			if refusal.As(err) != nil {
				line = strings.ReplaceAll(line, ",", "\n")
			}
		}
		names = append(names, web.Lines(line)...)
	}
	return names
}

// updateUser returns the operation that applies a form's change to the user in the path.
func (p Pages) updateUser(read func(*web.Visit) directory.UserChange) operation {
	return func(v *web.Visit, request directory.Request) (directory.Result, error) {
		updated, err := p.directory.Users.Update(v.Context(), request, shown(v), read(v))
		return updated.Result, err
	}
}

// showUser renders a user's page. Secrets holds a link or a token that was just made.
func (p Pages) showUser(v *web.Visit, after outcome, name string, secrets data) error {
	user, err := p.directory.Users.Get(v.Context(), name)
	if err != nil {
		return err
	}
	held, err := p.directory.Credentials.Of(v.Context(), user.ID)
	if err != nil {
		return err
	}
	invitedUntil, invitable, err := p.directory.Credentials.InvitedUntil(v.Context(), user)
	if err != nil {
		return err
	}
	fields := directory.UserChange{
		Email:       &user.Email,
		DisplayName: &user.DisplayName,
		Disabled:    &user.Disabled,
		Groups:      user.LocalNames(policy.Group),
		Orgs:        user.LocalNames(policy.Org),
		Roles:       user.Names(policy.Role),
	}
	if after.unsaved(v).Has("roles") {
		fields = p.readUserForm(v)
	}
	content := data{
		"User":         user,
		"View":         directory.ViewUser(user),
		"Fields":       fields,
		"Disabled":     *fields.Disabled,
		"Path":         pathTo("users", user.Name),
		"Version":      directory.UserVersion(user),
		"Given":        givenByAdmins(user),
		"Opens":        openingData(p.directory.Access.Report().OpensFor(user)),
		"InvitedUntil": invitedUntil,
		"Invitable":    invitable,
		"Sessions":     held.Sessions,
		"Offline":      held.Offline,
		"CurrentID":    v.Login.ID,
		"Tokens":       held.Tokens,
		"Links":        held.Links,
		"AwaitedBy":    held.AwaitedBy,
		"Passwords":    p.env.Settings.PasswordsOn(),
		"Factors":      append(held.Factors.Of(store.Passkey), held.Factors.Of(store.TOTP)...),
	}
	maps.Copy(content, secrets)
	profile := view{template: userPage, section: "users", title: user.Name, content: content}
	return p.showRecord(v, after, directory.UserName(user.Name), profile)
}
