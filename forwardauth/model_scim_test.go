package forwardauth_test

import (
	"fmt"
	"slices"
	"strings"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// SCIM: its part of the model, and its steps. A provider sends its one person, and one group.

var scimGroupNames = map[string]string{openIDProvider: "crew", samlProvider: "club"}

// modelSCIMGroup is one group under two names. A login's claim may be either.
type modelSCIMGroup struct {
	Name       string
	ExternalID string
	Path       string
}

func (group *modelSCIMGroup) names() []string { return []string{group.Name, group.ExternalID} }

func externalIDOf(name string) string { return "id-of-" + name }

// namesInUse are those that have a local group.
func (m *model) namesInUse(provider string) []string {
	return slices.DeleteFunc(m.SCIMGroups[provider].names(), func(name string) bool {
		return m.Founders[m.teamFor(provider, name)] != provider
	})
}

func (m *model) scimKeeps(team string) bool {
	for provider, group := range m.SCIMGroups {
		if m.Providers[provider] == nil {
			continue
		}
		if team == m.teamFor(provider, group.Name) || team == m.teamFor(provider, group.ExternalID) {
			return true
		}
	}
	return false
}

// spreadMembers gives whoever is in a SCIM group under one name all its names that are in use.
func (m *model) spreadMembers(provider string) {
	for _, user := range m.peopleOf(provider) {
		for _, given := range slices.Clone(user.Given) {
			if !slices.Contains(m.SCIMGroups[provider].names(), given.Group) {
				continue
			}
			for _, name := range m.namesInUse(provider) {
				given.Group = name
				m.give(user, given)
			}
		}
	}
}

// withOtherNames completes a login's groups. The first login that uses the external id brings that name into use.
func (m *model) withOtherNames(provider string, claims []string) []string {
	group := m.SCIMGroups[provider]
	if group == nil || m.Providers[provider].NoSCIM {
		return claims
	}
	if !slices.Contains(claims, group.Name) && !slices.Contains(claims, group.ExternalID) {
		return claims
	}
	if slices.Contains(claims, group.ExternalID) && !slices.Contains(m.namesInUse(provider), group.ExternalID) {
		m.foundTeam(m.teamFor(provider, group.ExternalID), provider)
		m.spreadMembers(provider)
	}
	return unionOf(claims, m.namesInUse(provider))
}

// scimGroupWritten follows any write to a group. A rule that names the external id brings that name into use.
func (m *model) scimGroupWritten(provider string) {
	group := m.SCIMGroups[provider]
	byID := m.teamFor(provider, group.ExternalID)
	if byAllow, byDeny := m.named(byID); (byAllow || byDeny) && m.Founders[byID] == "" {
		m.foundTeam(byID, provider)
		m.spreadMembers(provider)
	}
}

// leaveSCIMGroup also takes what a login gave, under either name.
func (m *model) leaveSCIMGroup(user *modelUser) {
	names := m.SCIMGroups[user.Identity.Provider].names()
	user.takeGiven(func(given providerMembership) bool { return slices.Contains(names, given.Group) })
	m.settle(user)
}

func (m *model) switchOff(name string) {
	user := m.Users[name]
	user.SwitchedOff = true
	user.Roles = without(user.Roles, "admin")
	m.edited(user)
	m.endCredentials(name)
}

func (s *scenario) someSCIMProvider() string {
	return pick(s, "provider", openIDProvider, samlProvider)
}

func (s *scenario) scim(provider string) SCIMClient { return s.engine().SCIM(provider) }

func (s *scenario) postPerson(provider, externalID string) *Answer {
	body := JsonText(Object{"userName": subjectOf(provider), "externalId": externalID})
	s.say("%s sends the user %s", provider, body)
	return s.scim(provider).Call("POST /Users", body)
}

// provision has a provider send its person, unless it has. That takes up their account, or makes one.
func (s *scenario) provision(provider string) *modelUser {
	s.openProvider(provider)
	name := providerPeople[provider]
	user := s.Users[name]
	if user != nil && user.Identity.SCIMPath != "" {
		return user
	}
	id := s.postPerson(provider, externalIDOf(subjectOf(provider))).Expect(201).Field("id")
	if user == nil {
		user = &modelUser{ID: s.nextID(), NoPassword: true, Identity: &modelIdentity{Provider: provider, Subject: subjectOf(provider)}}
		s.Users[name] = user
		s.inheritDenials(user, name)
	}
	user.Identity.SCIMPath = "/Users/" + id
	user.SwitchedOff = false
	s.edited(user)
	return user
}

// provisionGroup has a provider send its group, with no members, unless it has.
func (s *scenario) provisionGroup(provider string) *modelSCIMGroup {
	s.openProvider(provider)
	if s.SCIMGroups[provider] == nil {
		group := &modelSCIMGroup{Name: scimGroupNames[provider], ExternalID: externalIDOf(scimGroupNames[provider])}
		body := JsonText(Object{"displayName": group.Name, "externalId": group.ExternalID})
		s.say("%s sends the group %s", provider, body)
		group.Path = "/Groups/" + s.scim(provider).Call("POST /Groups", body).Expect(201).Field("id")
		s.SCIMGroups[provider] = group
		s.foundTeam(s.teamFor(provider, group.Name), provider)
		s.scimGroupWritten(provider)
		s.spreadMembers(provider)
	}
	return s.SCIMGroups[provider]
}

func (s *scenario) patchGroup(provider, operation string) {
	s.say("%s patches its group: %s", provider, operation)
	got := s.scim(provider).Patch(s.SCIMGroups[provider].Path, operation)
	s.agree("the patch", got, got.StatusCode < 300, true)
}

func (s *scenario) addOverSCIM(provider string) {
	user := s.provision(provider)
	s.provisionGroup(provider)
	s.patchGroup(provider, fmt.Sprintf(`{"op": "add", "path": "members", "value": %s}`, SCIMMembers(user.Identity.SCIMPath)))
	s.scimGroupWritten(provider)
	for _, name := range s.namesInUse(provider) {
		s.give(user, providerMembership{Group: name, BySCIM: true})
	}
}

func (s *scenario) removeOverSCIM(provider string) {
	user := s.provision(provider)
	id := strings.TrimPrefix(user.Identity.SCIMPath, "/Users/")
	s.patchGroup(provider, JsonText(Object{"op": "remove", "path": fmt.Sprintf("members[value eq %q]", id)}))
	s.scimGroupWritten(provider)
	s.leaveSCIMGroup(user)
}

func (s *scenario) emptyOverSCIM(provider string) {
	s.patchGroup(provider, `{"op": "replace", "path": "members", "value": []}`)
	s.scimGroupWritten(provider)
	for _, user := range s.peopleOf(provider) {
		s.leaveSCIMGroup(user)
	}
}

// deleteGroupOverSCIM is refused while a deny rule names the group.
func (s *scenario) deleteGroupOverSCIM(provider string) {
	var teams []string
	for _, name := range s.namesInUse(provider) {
		teams = append(teams, s.teamFor(provider, name))
	}
	s.say("%s deletes its group", provider)
	got := s.scim(provider).Call("DELETE "+s.SCIMGroups[provider].Path, "")
	if !s.expectOutcome(got, conflictIf(slices.ContainsFunc(teams, s.denyNames))) {
		return
	}
	for _, team := range teams {
		s.dropTeam(team)
	}
	delete(s.SCIMGroups, provider)
}

// provisionBeforeLogin makes an account and its membership before the person has come.
func (s *scenario) provisionBeforeLogin() {
	provider := s.someSCIMProvider()
	if name := providerPeople[provider]; s.Users[name] != nil {
		s.removeUserNamed(name)
	}
	s.addOverSCIM(provider)
	s.denyAtBlog(s.teamFor(provider, scimGroupNames[provider]))
	s.arrive(provider)
	s.probe()
	s.deleteGroupOverSCIM(provider)
	s.reloadWith(s.withProvider(provider, func(settings *modelProvider) { settings.NoSCIM = true }))
}

// removeLoginMember has SCIM end, in each of its ways, a membership that only a login gave.
func (s *scenario) removeLoginMember() {
	provider := s.someSCIMProvider()
	for _, remove := range []func(string){s.removeOverSCIM, s.emptyOverSCIM, s.deleteGroupOverSCIM} {
		s.provision(provider)
		group := s.provisionGroup(provider)
		s.allowAtBlog(s.teamFor(provider, group.Name))
		s.arrive(provider, group.Name)
		s.probe()
		remove(provider)
		s.probe()
	}
}

// removeMemberKnownByID has logins name a group by its id, as Entra's do, and SCIM by its name.
func (s *scenario) removeMemberKnownByID() {
	provider := s.someSCIMProvider()
	s.addOverSCIM(provider)
	id := s.SCIMGroups[provider].ExternalID
	s.allowAtBlog(s.teamFor(provider, id))
	s.arrive(provider, id)
	s.issueAPITokenTo(providerPeople[provider])
	s.probe()
	pick(s, "how", s.removeOverSCIM, s.emptyOverSCIM, s.deleteGroupOverSCIM)(provider)
}

// recreateGroup deletes a group that has a member from an admin, and makes another of its name.
func (s *scenario) recreateGroup() {
	provider := s.someSCIMProvider()
	s.arrive(provider)
	team := s.teamFor(provider, s.provisionGroup(provider).Name)
	s.allowAtBlog(team)
	s.addMember(team, s.userWithPassword())
	s.probe()
	s.deleteGroupOverSCIM(provider)
	s.addOverSCIM(provider)
}

// switchOffAndOn has a provider end its person's access, and then let them back.
func (s *scenario) switchOffAndOn() {
	provider := s.someSCIMProvider()
	s.equip(s.arrive(provider, "red"))
	user := s.provision(provider)
	s.say("%s switches its person off", provider)
	s.scim(provider).Set(user.Identity.SCIMPath, "active", "False").Expect(200)
	s.switchOff(providerPeople[provider])
	s.probe()
	s.signInAs(providerPeople[provider])
	s.say("and on again")
	s.scim(provider).Set(user.Identity.SCIMPath, "active", true).Expect(200)
	user.SwitchedOff = false
}

// deletePerson removes the account, unless it has a password or an admin disabled it.
func (s *scenario) deletePerson(provider string) {
	name := providerPeople[provider]
	user := s.provision(provider)
	s.say("%s deletes its person", provider)
	s.scim(provider).Call("DELETE "+user.Identity.SCIMPath, "").Expect(204)
	user.Identity.SCIMPath = ""
	user.Given = nil
	s.switchOff(name)
	if user.NoPassword && !user.Disabled {
		s.dropUser(name)
	}
}

// recreateDeniedPerson deletes and sends again someone whom an admin has put in a group that is denied.
func (s *scenario) recreateDeniedPerson() {
	provider := s.someSCIMProvider()
	s.arriveAnew(provider)
	team := s.someTeam()
	s.addMember(team, providerPeople[provider])
	s.denyAtBlog(team)
	s.deletePerson(provider)
	s.provision(provider)
	s.arrive(provider)
}

// replacePerson sends another person under the user name of a deleted one whose account has a password.
func (s *scenario) replacePerson() {
	provider := s.someSCIMProvider()
	name := providerPeople[provider]
	s.arrive(provider)
	s.setPassword(name)
	s.deletePerson(provider)
	s.postPerson(provider, externalIDOf("someone else")).Expect(409)
	s.logIn(s.engine(), name)
	s.probe()
	s.provision(provider)
	s.signInAs(name)
}
