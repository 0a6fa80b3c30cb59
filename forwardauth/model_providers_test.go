package forwardauth_test

import (
	"maps"
	"slices"
	"strings"
	"time"
)

// Providers: their part of the model. Their steps are in model_steps_providers_test.go.

// The providers. Each has one person, whose account is named in providerPeople.
const (
	openIDProvider = "work"
	ldapProvider   = "corp"
	samlProvider   = "campus"
)

var (
	modelProviders = []string{openIDProvider, ldapProvider, samlProvider}
	providerPeople = map[string]string{openIDProvider: "work:pat", ldapProvider: "corp:lee", samlProvider: "campus:max"}
)

// narrowGroup is the group that a narrowed allow asks for, in the provider's own names.
const narrowGroup = "red"

// modelProvider is a provider's entry in the config file.
type modelProvider struct {
	Prefix      string
	Narrowed    bool
	LinkByEmail bool
	NoSCIM      bool
}

// modelIdentity is an account's link to a provider.
type modelIdentity struct {
	Provider string
	Subject  string
	SignedIn bool   // or else SCIM made the account, and no login has taken it up
	HasToken bool   // Postern can ask the provider about them
	SCIMPath string // empty while SCIM does not keep the account
}

// providerMembership is a group that a provider gave.
type providerMembership struct {
	Group  string // the provider's own name
	Team   string // as rules spell it
	BySCIM bool
	Former bool // the provider has left the config file since
}

// modelProfile is what a provider says of a person.
type modelProfile struct {
	Provider     string
	Subject      string
	Email        string
	Groups       []string
	SecondFactor bool
	GroupsAsText bool // the list comes as JSON inside a string
}

func subjectOf(provider string) string {
	_, subject, _ := strings.Cut(providerPeople[provider], ":")
	return subject
}

// accountOf returns "" if a provider's subject has no account.
func (m *model) accountOf(provider, subject string) string {
	for name, user := range m.Users {
		if user.Identity != nil && user.Identity.Provider == provider && user.Identity.Subject == subject {
			return name
		}
	}
	return ""
}

func (m *model) teamFor(provider, group string) string {
	return "group:" + m.Providers[provider].Prefix + group
}

// foundTeam does nothing if the team exists.
func (m *model) foundTeam(team, provider string) {
	if _, exists := m.Teams[team]; !exists {
		m.Teams[team] = ""
		m.Founders[team] = provider
	}
}

func (user *modelUser) givenTeams(wanted func(providerMembership) bool) []string {
	var teams []string
	for _, given := range user.Given {
		if wanted(given) {
			teams = append(teams, given.Team)
		}
	}
	return unionOf(teams)
}

// allTeams includes those that count for deny rules only.
func (user *modelUser) allTeams() []string {
	return unionOf(user.Teams, user.givenTeams(func(providerMembership) bool { return true }))
}

// keptByProvider reports whether a provider decides that the user is in a team.
func (user *modelUser) keptByProvider(team string) bool {
	return slices.Contains(user.givenTeams(func(given providerMembership) bool { return !given.Former }), team)
}

// admittingTeams are those that count for allow rules.
func (m *model) admittingTeams(user *modelUser) []string {
	return unionOf(user.Teams, user.givenTeams(func(given providerMembership) bool {
		if given.Former {
			return false
		}
		return !given.BySCIM || !m.Providers[user.Identity.Provider].NoSCIM
	}))
}

// give replaces any membership of the same group and source.
func (m *model) give(user *modelUser, given providerMembership) {
	given.Team = m.teamFor(user.Identity.Provider, given.Group)
	m.foundTeam(given.Team, user.Identity.Provider)
	user.takeGiven(func(other providerMembership) bool { return other.Group == given.Group && other.BySCIM == given.BySCIM })
	user.Given = append(user.Given, given)
}

func (user *modelUser) takeGiven(goes func(providerMembership) bool) {
	user.Given = slices.DeleteFunc(user.Given, goes)
}

func (user *modelUser) loginGroups() []string {
	var groups []string
	for _, given := range user.Given {
		if !given.BySCIM {
			groups = append(groups, given.Group)
		}
	}
	return groups
}

// peopleOf lists the accounts that a provider knows.
func (m *model) peopleOf(provider string) []*modelUser {
	var people []*modelUser
	for _, name := range sortedKeys(m.Users) {
		if user := m.Users[name]; user.Identity != nil && user.Identity.Provider == provider {
			people = append(people, user)
		}
	}
	return people
}

func (m *model) providerAdmits(provider string, groups []string) bool {
	return !m.Providers[provider].Narrowed || slices.Contains(groups, narrowGroup)
}

// accountForFirstLogin claims or makes an account. It returns "" if the login is refused.
func (m *model) accountForFirstLogin(profile modelProfile, now time.Time, nextID func() int) string {
	name := profile.Provider + ":" + profile.Subject
	if profile.Email != "" {
		name = profile.Email
		holders := m.holdersOfEmail(profile.Email)
		if len(holders) > 1 {
			return ""
		}
		if len(holders) == 1 {
			if m.mayClaim(profile.Provider, m.Users[holders[0]], now) {
				return holders[0]
			}
			return ""
		}
	}
	m.Users[name] = &modelUser{ID: nextID(), NoPassword: true}
	m.inheritDenials(m.Users[name], profile.Provider+":"+profile.Subject, profile.Email)
	return name
}

func (m *model) mayClaim(provider string, user *modelUser, now time.Time) bool {
	switch {
	case user.EmailSource == emailByUser:
		return false
	case !user.hasWayIn():
		return m.expectsSomeone(user, now)
	case user.Identity != nil && user.Identity.Provider == provider:
		return false
	default:
		return m.Providers[provider].LinkByEmail
	}
}

// expectsSomeone reports whether an account with no way in is for the owner of its address.
func (m *model) expectsSomeone(user *modelUser, now time.Time) bool {
	open := keysWhere(m.Links, func(link *modelLink) bool {
		return link.Kind == invitationKind && link.UserID == user.ID && !over(link.Ends, now)
	})
	return user.Claimable || len(open) > 0
}

func (user *modelUser) hasWayIn() bool {
	return !user.NoPassword || user.Passkey != 0 || user.Identity != nil
}

// takeProfile follows a login or a re-check that the provider's allow admits.
func (m *model) takeProfile(name string, profile modelProfile) {
	user := m.Users[name]
	user.Withdrawn = false
	m.takeProviderEmail(name, profile)
	groups := m.withOtherNames(profile.Provider, profile.Groups)
	user.takeGiven(func(given providerMembership) bool { return !given.BySCIM })
	for _, group := range groups {
		m.give(user, providerMembership{Group: group})
	}
	m.edited(user)
}

// takeProviderEmail changes the address only if the provider owns it, or comes to.
func (m *model) takeProviderEmail(name string, profile modelProfile) {
	user := m.Users[name]
	email := profile.Email
	if email != "" && email != user.Email && len(m.holdersOfEmail(email)) > 0 && email != name {
		email = ""
	}
	confirmsAdmin := user.EmailSource == emailByAdmin && email == user.Email
	if user.EmailSource == "" || user.EmailSource == emailByProvider || confirmsAdmin {
		m.replaceEmail(user, email, emailByProvider)
		user.Domain = domainOf(email)
	}
}

// withdraw takes away what a provider's logins gave. An account with no password is blocked until the next.
func (m *model) withdraw(name string) {
	user := m.Users[name]
	user.takeGiven(func(given providerMembership) bool { return !given.BySCIM })
	m.edited(user)
	m.cutOff(name)
}

// cutOff ends, for good, what rests on a user's provider.
func (m *model) cutOff(name string) {
	user := m.Users[name]
	user.Identity.HasToken = false
	restsOnProvider := func(session *modelSession) bool {
		return session != nil && session.User == name && session.Provider != ""
	}
	maps.DeleteFunc(m.Sessions, func(_ int, session *modelSession) bool { return restsOnProvider(session) })
	maps.DeleteFunc(m.Grants, func(_ int, grant *modelGrant) bool { return restsOnProvider(grant.Holder) })
	if user.NoPassword {
		user.Withdrawn = true
		m.endCredentials(name)
	}
}

// changeProviders follows a start with other providers than the store remembers.
func (m *model) changeProviders() {
	for _, name := range sortedKeys(m.Users) {
		user := m.Users[name]
		if user.Identity == nil || m.Providers[user.Identity.Provider] != nil {
			continue
		}
		m.cutOff(name)
		for i := range user.Given {
			user.Given[i].Former = true
		}
	}
	for _, provider := range modelProviders {
		if m.Providers[provider] != nil {
			m.applyPrefix(provider)
		}
	}
}

// applyPrefix renames the memberships that a provider gave under another prefix.
func (m *model) applyPrefix(provider string) {
	renamed := map[string]string{}
	for _, user := range m.peopleOf(provider) {
		for i, given := range user.Given {
			if team := m.teamFor(provider, given.Group); team != given.Team {
				renamed[given.Team] = team
				if m.fileDenies(given.Team) && !m.fileDenies(team) {
					user.Denials = unionOf(user.Denials, []string{given.Team})
				}
				m.foundTeam(team, provider)
				user.Given[i].Team = team
			}
		}
		m.settle(user)
	}
	for _, old := range sortedKeys(renamed) {
		m.denyBeside(old, renamed[old])
		if m.Founders[old] == provider && !m.hasMembers(old) {
			m.strike(old)
		}
	}
	if group := m.SCIMGroups[provider]; group != nil {
		m.foundTeam(m.teamFor(provider, group.Name), provider)
	}
}

// denyBeside has each stored deny list that names a team name another too.
func (m *model) denyBeside(old, team string) {
	m.eachRules(func(rules *modelRules, declared bool) {
		if !declared && slices.Contains(rules.Deny, old) {
			rules.Deny = unionOf(rules.Deny, []string{team})
		}
	})
}

// fileDenies reports whether a deny list in the config file names a team.
func (m *model) fileDenies(team string) bool {
	denies := false
	m.eachRules(func(rules *modelRules, declared bool) {
		for _, rule := range rules.Deny {
			if declared && (rule == team || strings.HasSuffix(rule, "@"+team)) {
				denies = true
			}
		}
	})
	return denies
}

func (m *model) hasMembers(team string) bool {
	return len(keysWhere(m.Users, func(user *modelUser) bool { return slices.Contains(user.allTeams(), team) })) > 0
}

// sweepTeams removes the empty groups that a provider founded, unless something still names them.
func (m *model) sweepTeams() {
	for _, team := range sortedKeys(m.Founders) {
		byAllow, byDeny := m.named(team)
		if !byAllow && !byDeny && m.Teams[team] == "" && !m.hasMembers(team) && !m.scimKeeps(team) {
			m.dropTeam(team)
		}
	}
}

// keepDenials remembers the deny rules that stop a user for their name, or for what admins gave them.
func (m *model) keepDenials(name string) {
	user := m.Users[name]
	local := *user
	local.Given = nil
	local.Domain = ""
	who := &modelCaller{name: name, user: &local}
	var denials []string
	m.eachRules(func(rules *modelRules, _ bool) {
		for _, rule := range rules.Deny {
			stopsEveryone := rule == "anyone" || rule == "signed-in"
			if !stopsEveryone && m.matches(who, []string{rule}, true) {
				denials = unionOf(denials, []string{rule})
			}
		}
	})
	if user.Identity != nil {
		m.KeptDenials[user.Identity.Provider+":"+user.Identity.Subject] = denials
	}
	if user.Email != "" && user.EmailSource != emailByUser {
		m.KeptDenials[user.Email] = denials
	}
}

func (m *model) inheritDenials(user *modelUser, identifiers ...string) {
	for _, identifier := range identifiers {
		user.Denials = unionOf(user.Denials, m.KeptDenials[identifier])
	}
}

// inheritedDenial reports whether a deny rule stopped an earlier account of the user.
func (user *modelUser) inheritedDenial(rule string) bool {
	everywhere, _ := splitPlace(rule)
	return slices.Contains(user.Denials, rule) || slices.Contains(user.Denials, everywhere)
}
