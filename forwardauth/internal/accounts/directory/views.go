package directory

import (
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/manage"
)

// The records that the API and the command line take and show. Package manage defines and documents them.
type (
	UserView     = manage.User
	UserChange   = manage.UserChange
	TokenView    = manage.Token
	TokenSpec    = manage.TokenSpec
	Question     = manage.Question
	Explanation  = manage.Explanation
	ImportReport = manage.ImportReport
)

// ViewUser leaves out the password's hash.
func ViewUser(user *store.User) UserView {
	isHeld := func(m store.Membership) bool { return !isDenial(m) }
	view := UserView{
		ID:            user.ID,
		Name:          user.Name,
		Email:         user.Email,
		DisplayName:   user.DisplayName,
		Groups:        user.NamesWhere(policy.Group, isHeld),
		Orgs:          user.NamesWhere(policy.Org, isHeld),
		Roles:         user.Names(policy.Role),
		FromProviders: rulesOf(user, isFromProvider),
		HasPassword:   user.SignIn.Password,
		Disabled:      user.Disabled,
		Withdrawn:     user.ProviderBlock != store.NotBlocked || user.SCIMBlock != store.NotBlocked,
		Service:       user.Service,
		CreatedAt:     user.CreatedAt.UTC().Truncate(time.Second),
		LastLoginAt:   user.LastLoginAt.UTC().Truncate(time.Second),
		State:         "active",
		StateReason:   string(user.Blocked()),
		SignInMethods: user.SignIn.Names(),
		EmailSource:   string(user.EmailSource),
		EmailProvider: user.EmailProvider,
		Domain:        user.Domain,
		Denials:       rulesOf(user, isDenial),
	}
	if !user.Active() {
		view.State = "blocked"
	}
	if user.AdminDomain != user.Domain {
		view.FormerDomain = user.AdminDomain
	}
	for _, m := range user.Memberships {
		if m.EndsAt.IsZero() || !CanEnd(m) {
			continue
		}
		if view.Until == nil {
			view.Until = map[string]string{}
		}
		view.Until[m.Rule()] = formatEnd(m.EndsAt)
	}
	return view
}

// rulesOf lists the memberships that match as rules, sorted.
func rulesOf(user *store.User, matches func(store.Membership) bool) []string {
	rules := []string{}
	for _, m := range user.Memberships {
		if matches(m) {
			rules = append(rules, m.Rule())
		}
	}
	slices.Sort(rules)
	return slices.Compact(rules)
}

// ViewToken leaves out the hash of the secret.
func ViewToken(record *store.APIToken, userName string) TokenView {
	return TokenView{
		ID:        record.ID,
		User:      userName,
		Name:      record.Name,
		Hosts:     append([]string{}, record.Hosts...), // never null in JSON
		CreatedAt: record.CreatedAt.UTC(),
		UsedAt:    record.UsedAt,
		ExpiresAt: record.ExpiresAt.UTC(),
	}
}

var effectNames = map[accessreport.Effect]manage.Effect{
	accessreport.Gains:           manage.Gains,
	accessreport.GainsWithFactor: manage.GainsWithSecondFactor,
	accessreport.DropsFactor:     manage.DropsSecondFactor,
	accessreport.Loses:           manage.Loses,
	accessreport.NeedsFactor:     manage.NeedsSecondFactor,
}

// ViewResult returns a result as the API and the command line show it. None of its lists is null in JSON.
func ViewResult(request Request, result Result) manage.Result {
	view := manage.Result{
		DryRun:   request.DryRun,
		Warnings: append([]string{}, result.Warnings...),
		Changes:  []manage.AccessChange{},
		Partial:  result.Impact.Partial,
	}
	for _, change := range result.Impact.Changes {
		view.Changes = append(view.Changes, manage.AccessChange{
			Place:    change.Place,
			Effect:   effectNames[change.Effect],
			Anyone:   change.Anyone,
			NewUsers: change.Others,
			Users:    append([]string{}, change.Users...),
			More:     change.More,
		})
	}
	return view
}
