package forwardauth_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on providers: logins, re-checks, and changes to them in the config file.

// recheckInterval is longer than any run. A re-check in the background would come at a moment that no seed decides.
const recheckInterval = 365 * 24 * time.Hour

// ldapID is the id of the directory's one person.
const ldapID = "6f1c2a54-0d3b-4c7e-9a55-3e8d1b7f2c90"

// fakeProviders are the other ends of the providers in the config file.
type fakeProviders struct {
	openID    *FakeProvider
	directory *FakeDirectory
	saml      *FakeSAML
	entry     *Person           // nil while the directory has nobody
	issued    map[string]Object // every refresh token, since a restore can bring back one that was rotated
}

func (f *fakeProviders) configure(config *forwardauth.Config, providers map[string]*modelProvider) {
	for _, name := range modelProviders {
		settings := providers[name]
		if settings == nil {
			continue
		}
		apply := func(p *forwardauth.Provider) {
			p.Label = name
			p.Domains = []string{corpDomain, agencyDomain}
			p.GroupPrefix = settings.Prefix
			p.LinkByEmail = settings.LinkByEmail
			if settings.Narrowed {
				p.Allow = []string{"group:" + narrowGroup}
			}
			if name != ldapProvider && !settings.NoSCIM {
				Provisions(p)
			}
			if name != samlProvider {
				p.Recheck = forwardauth.Duration(recheckInterval)
			}
		}
		switch name {
		case openIDProvider:
			f.openID.As(name, apply)(config)
		case ldapProvider:
			f.directory.As(name, apply)(config)
		default:
			f.saml.As(name, apply)(config)
		}
	}
}

// describe has a provider say a profile from now on.
func (f *fakeProviders) describe(profile modelProfile) {
	switch profile.Provider {
	case openIDProvider:
		claims := Object{"sub": profile.Subject, "email": nil, "groups": append([]string{}, profile.Groups...), "amr": []string{"pwd"}}
		if profile.Email != "" {
			claims["email"] = profile.Email
		}
		if profile.SecondFactor {
			claims["amr"] = []string{"mfa"}
		}
		if profile.GroupsAsText {
			claims["groups"] = JsonText(profile.Groups)
		}
		f.openID.Says(claims)
	case ldapProvider:
		f.directory.Remove(f.entry)
		f.entry = f.directory.Add(profile.Subject, profile.Groups...)
		f.directory.Set(func() {
			f.entry.ID = ldapID
			f.entry.Email = profile.Email
		})
	default:
		f.saml.NameID = profile.Subject
		f.saml.Attributes = map[string][]string{"groups": profile.Groups}
		if profile.Email != "" {
			f.saml.Attributes["mail"] = []string{profile.Email}
		}
	}
}

// answerRechecks says whether the providers still know their people, and whether the OpenID one describes them.
func (f *fakeProviders) answerRechecks(known, describes bool) {
	f.openID.Set(func() {
		maps.Copy(f.issued, f.openID.Refresh)
		clear(f.openID.Refresh)
		if known {
			maps.Copy(f.openID.Refresh, f.issued)
		}
		f.openID.RefreshSendsNoID = !describes
	})
	if !known {
		f.directory.Remove(f.entry)
	}
}

func (s *scenario) visitProvider(profile modelProfile) *Answer {
	at := s.engine()
	switch profile.Provider {
	case openIDProvider:
		return at.Through(openIDProvider)
	case ldapProvider:
		return at.AsPerson(profile.Subject)
	default:
		return s.fakes.saml.SignIn(at.Browser(), samlProvider)
	}
}

// drawProfile gives a first login no email, so that the account gets a name that the rules know.
func (s *scenario) drawProfile(provider, subject string) modelProfile {
	profile := modelProfile{Provider: provider, Subject: subject, Groups: s.some("the provider lists", "red", "blue")}
	profile.SecondFactor = provider == openIDProvider && s.oneIn(2, "with a second factor")
	name := s.accountOf(provider, subject)
	if name != "" && s.Users[name].Identity.SignedIn {
		profile.Email = pick(s, "email", "", subject+"@"+corpDomain, subject+"@"+agencyDomain)
	}
	return profile
}

// logInThrough returns the session, or 0 if the login is refused.
func (s *scenario) logInThrough(profile modelProfile) int {
	s.say("a login: %s", JsonText(profile))
	s.fakes.describe(profile)
	page := s.visitProvider(profile)
	name := s.accountOf(profile.Provider, profile.Subject)
	switch {
	case !s.providerAdmits(profile.Provider, profile.Groups):
		if name != "" && s.Users[name].Identity.SignedIn {
			s.withdraw(name)
		}
		name = ""
	case name == "":
		name = s.accountForFirstLogin(profile, s.now(), s.nextID)
	}
	s.tally[fmt.Sprintf("login at %s: passed %t", profile.Provider, name != "")]++
	if name == "" {
		page.Expect(403)
		return 0
	}
	return s.finishProviderLogin(page, name, profile)
}

func (s *scenario) finishProviderLogin(page *Answer, name string, profile modelProfile) int {
	user := s.Users[name]
	if user.Identity == nil {
		user.Identity = &modelIdentity{Provider: profile.Provider, Subject: profile.Subject}
		user.Claimable = false
		s.endLinks(user, invitationKind)
	}
	user.Identity.SignedIn = true
	user.Identity.HasToken = profile.Provider != samlProvider
	s.takeProfile(name, profile)
	session := s.finishLogin(page, modelSession{User: name, Provider: profile.Provider, Strong: profile.SecondFactor})
	if session != 0 {
		s.keepLoginCookie(session)
	}
	return session
}

// withProvider returns the file with a provider changed, or added.
func (s *scenario) withProvider(name string, change func(*modelProvider)) modelFile {
	file := deepCopy(s.file)
	if file.Providers[name] == nil {
		file.Providers[name] = &modelProvider{}
	}
	change(file.Providers[name])
	return file
}

// openProvider sees that a provider is in the file, admits anyone and has its SCIM token.
func (s *scenario) openProvider(name string) {
	if provider := s.Providers[name]; provider != nil && !provider.Narrowed && !provider.NoSCIM {
		return
	}
	s.reloadWith(s.withProvider(name, func(provider *modelProvider) {
		provider.Narrowed = false
		provider.NoSCIM = false
	}))
}

// arrive has a provider's person sign in with some groups, and clears their way if need be. It returns the session.
func (s *scenario) arrive(provider string, groups ...string) int {
	s.openProvider(provider)
	name := providerPeople[provider]
	if user := s.Users[name]; user != nil && user.Disabled {
		s.enable(name)
	}
	profile := s.drawProfile(provider, subjectOf(provider))
	profile.Groups = groups
	return s.logInThrough(profile)
}

// arriveAnew is arrive with a new account, which has no password, role or denial.
func (s *scenario) arriveAnew(provider string, groups ...string) int {
	name := providerPeople[provider]
	if s.Users[name] != nil {
		s.removeUserNamed(name)
	}
	session := s.arrive(provider, groups...)
	if len(s.Users[name].Denials) > 0 {
		s.liftDenials(name)
	}
	return session
}

func (s *scenario) liftDenials(name string) {
	s.administer("POST /api/users/"+name, Object{"lift_denials": true}).Expect(200)
	user := s.Users[name]
	user.Denials = nil
	user.takeGiven(func(given providerMembership) bool { return given.Former })
	s.edited(user)
}

// equip gives the user of a session the credentials that could outlast it.
func (s *scenario) equip(session int) {
	name := s.Sessions[session].User
	s.issueAPITokenTo(name)
	s.issueCertificateTo(name)
	if code := s.beginGrantOf(codeKind, session, s.openApp()); code != nil {
		s.redeem(code)
	}
	s.probe()
}

func (s *scenario) someProvider() string { return pick(s, "provider", modelProviders...) }

func (s *scenario) signInAtEachProvider() {
	for _, provider := range modelProviders {
		s.arrive(provider, s.some("the provider lists", "red", "blue")...)
	}
}

// sendGroupsAsText has a deny rule rest on a list that comes inside a string.
func (s *scenario) sendGroupsAsText() {
	s.arrive(openIDProvider)
	s.denyAtBlog(s.teamFor(openIDProvider, "red"))
	profile := modelProfile{Provider: openIDProvider, Subject: subjectOf(openIDProvider), Groups: []string{"red", "blue"}}
	profile.GroupsAsText = true
	s.logInThrough(profile)
}

func (s *scenario) dropProvider(name string) {
	file := deepCopy(s.file)
	delete(file.Providers, name)
	s.reloadWith(file)
}

// removeProviderAndReturn leaves the account nothing but the provider to rest on.
func (s *scenario) removeProviderAndReturn() {
	provider := pick(s, "provider", openIDProvider, ldapProvider)
	name := providerPeople[provider]
	s.allowAtBlog("signed-in")
	session := s.arriveAnew(provider, "red")
	s.equip(session)
	s.administer("POST /api/users/"+name, Object{"roles": []string{"admin"}}).Expect(200)
	s.Users[name].Roles = []string{"admin"}
	s.signInWithPasskey(name)
	s.probe()
	before := s.file
	s.dropProvider(provider)
	s.probe()
	s.reloadWith(before)
	s.probe()
	s.arrive(provider, "red")
}

// removeProviderOfPasswordUser leaves someone who can still sign in, and whom the provider's group goes on denying.
func (s *scenario) removeProviderOfPasswordUser() {
	provider := s.someProvider()
	name := providerPeople[provider]
	s.arrive(provider, "red")
	s.setPassword(name)
	s.equip(s.arrive(provider, "red", "blue"))
	s.keepLoginCookie(s.logIn(s.engine(), name))
	s.denyAtBlog(s.teamFor(provider, "red"))
	before := s.file
	s.dropProvider(provider)
	s.probe()
	s.reloadWith(before)
}

// changePrefix has rules that allow and deny a provider's groups under their old names.
func (s *scenario) changePrefix() {
	s.arrive(openIDProvider, "red", "blue")
	s.addOverSCIM(openIDProvider)
	s.denyAtBlog(s.teamFor(openIDProvider, "red"))
	s.setRules(teamWildcard, modelRules{Allow: []string{s.teamFor(openIDProvider, s.SCIMGroups[openIDProvider].Name)}, Deny: []string{}})
	s.probe()
	s.togglePrefix(openIDProvider)
	s.probe()
	s.addOverSCIM(openIDProvider)
}

func (s *scenario) togglePrefix(name string) {
	s.reloadWith(s.withProvider(name, func(provider *modelProvider) {
		if provider.Prefix == "" {
			provider.Prefix = name + "-"
		} else {
			provider.Prefix = ""
		}
	}))
}

// changeProvider changes any setting of any provider, or adds or removes it.
func (s *scenario) changeProvider() {
	name := s.someProvider()
	what := pick(s, "what changes", "presence", "prefix", "allow", "scim_token")
	switch {
	case s.Providers[name] == nil:
		s.openProvider(name)
	case what == "presence":
		s.dropProvider(name)
	case what == "prefix":
		s.togglePrefix(name)
	case what == "allow":
		s.reloadWith(s.withProvider(name, func(provider *modelProvider) { provider.Narrowed = !provider.Narrowed }))
	default:
		s.reloadWith(s.withProvider(name, func(provider *modelProvider) { provider.NoSCIM = !provider.NoSCIM }))
	}
}

// recheck has Postern ask about a provider's person now. Another engine's job may take the turn first.
func (s *scenario) recheck(provider string) {
	subject := subjectOf(provider)
	if provider == ldapProvider {
		subject = ldapID
	}
	at := s.engine()
	const link = " WHERE provider = $1 AND subject = $2"
	_, err := s.store.Exec("UPDATE postern_identities SET check_at = 1"+link, provider, subject)
	Must(s.tb, err)
	Must(s.tb, at.Parts.Accounts.Recheck(s.tb.Context(), provider))
	Eventually(s.tb, "the re-check", func() bool {
		var waiting int
		row := s.store.QueryRow("SELECT count(*) FROM postern_identities"+link+" AND tokens <> '' AND check_at <> $3",
			provider, subject, s.now().Add(recheckInterval).UnixMilli())
		Must(s.tb, row.Scan(&waiting))
		return waiting == 0
	})
}

// recheckWithNewProfile changes the groups and the address of someone who is signed in.
func (s *scenario) recheckWithNewProfile() {
	for _, provider := range []string{openIDProvider, ldapProvider} {
		s.arrive(provider, "red")
		s.probe()
		profile := modelProfile{Provider: provider, Subject: subjectOf(provider), Groups: []string{"blue"}}
		profile.Email = profile.Subject + "@" + pick(s, "domain", corpDomain, agencyDomain)
		s.say("a re-check: %s", JsonText(profile))
		s.fakes.describe(profile)
		s.fakes.answerRechecks(true, true)
		s.recheck(provider)
		s.takeProfile(providerPeople[provider], profile)
	}
}

// recheckSomeoneWhoLeft lets them come back afterwards, which must revive nothing.
func (s *scenario) recheckSomeoneWhoLeft() {
	provider := pick(s, "provider", openIDProvider, ldapProvider)
	s.equip(s.arrive(provider, "red"))
	s.say("a re-check finds that %s has left", providerPeople[provider])
	s.fakes.answerRechecks(false, true)
	s.recheck(provider)
	s.withdraw(providerPeople[provider])
	s.probe()
	s.arrive(provider, "red")
}

func (s *scenario) narrow(name string) {
	s.reloadWith(s.withProvider(name, func(provider *modelProvider) { provider.Narrowed = true }))
}

// narrowAllowBeforeRecheck has a provider that says yes to a refresh, and nothing about the person.
func (s *scenario) narrowAllowBeforeRecheck() {
	name := providerPeople[openIDProvider]
	for _, group := range []string{narrowGroup, "blue"} {
		s.arrive(openIDProvider, group)
		s.narrow(openIDProvider)
		s.say("a re-check of %s yields no profile", name)
		s.fakes.answerRechecks(true, false)
		s.recheck(openIDProvider)
		if !s.providerAdmits(openIDProvider, s.Users[name].loginGroups()) {
			s.withdraw(name)
		}
		s.probe()
	}
}

// narrowAllowBeforeLogin is the only way in which a SAML provider's person is withdrawn.
func (s *scenario) narrowAllowBeforeLogin() {
	s.equip(s.arrive(samlProvider, "blue"))
	s.narrow(samlProvider)
	s.logInThrough(modelProfile{Provider: samlProvider, Subject: subjectOf(samlProvider), Groups: []string{"blue"}})
	s.probe()
	s.logInThrough(modelProfile{Provider: samlProvider, Subject: subjectOf(samlProvider), Groups: []string{narrowGroup}})
}

// appendGroup does as a client would: it reads a user's groups, and saves them with one more.
func (s *scenario) appendGroup() {
	provider := s.someProvider()
	name := providerPeople[provider]
	s.arriveAnew(provider, "red")
	listed, _ := s.administer("GET /api/users/"+name, nil).Expect(200).JSON()["groups"].([]any)
	s.administer("POST /api/users/"+name, Object{"groups": append(listed, "blue")}).Expect(200)
	s.Users[name].Teams = []string{"group:blue"}
	s.edited(s.Users[name])
	s.arrive(provider)
}

// renameDeniedPerson has someone who is denied by name lose the name and then the account.
func (s *scenario) renameDeniedPerson() {
	provider := s.someProvider()
	name := providerPeople[provider]
	s.arrive(provider)
	s.denyAtBlog("user:" + name)
	if short := subjectOf(provider); s.renameTo(name, short) {
		name = short
	}
	s.removeUserNamed(name)
	s.arrive(provider)
	s.perhaps("the denial is lifted", func() { s.liftDenials(providerPeople[provider]) })
}

// returnByEmail has a local user who is denied be removed, and come back through a provider.
func (s *scenario) returnByEmail() {
	s.openProvider(openIDProvider)
	email := s.newEmail(agencyDomain)
	name := s.prepareUser(email)
	s.denyAtBlog(pick(s, "rule", "user:"+name, "domain:"+agencyDomain))
	s.removeUserNamed(name)
	s.logInThrough(s.newcomer(email))
}

// newcomer is someone whom the OpenID provider has not sent before.
func (s *scenario) newcomer(email string) modelProfile {
	return modelProfile{Provider: openIDProvider, Subject: fmt.Sprint("newcomer-", s.nextID()), Email: email}
}

func (s *scenario) setLinkByEmail(on bool) {
	s.openProvider(openIDProvider)
	if s.Providers[openIDProvider].LinkByEmail != on {
		s.reloadWith(s.withProvider(openIDProvider, func(provider *modelProvider) { provider.LinkByEmail = on }))
	}
}

// claimAfterWithdrawnInvitation has the owner of a mistyped address sign in, and then the person who was meant.
func (s *scenario) claimAfterWithdrawnInvitation() {
	s.setLinkByEmail(s.oneIn(2, "link_by_email"))
	mistyped := s.newEmail(corpDomain)
	name := s.prepareUser(mistyped)
	s.invite(name)
	s.withdrawInvitation(name)
	s.issueCertificateTo(name)
	s.logInThrough(s.newcomer(mistyped))
	s.probe()
	meant := s.newEmail(corpDomain)
	s.setEmail(name, meant)
	if s.oneIn(2, "invited again") {
		s.invite(name)
	}
	s.logInThrough(s.newcomer(meant))
}

// acceptInvitationAtProvider has someone from a domain that is denied accept with an address from another.
func (s *scenario) acceptInvitationAtProvider() {
	s.openProvider(openIDProvider)
	s.denyAtBlog("domain:" + agencyDomain)
	name := s.prepareUser(s.newEmail(agencyDomain))
	link := s.invite(name)
	profile := s.newcomer(s.newEmail(corpDomain))
	s.say("%s accepts with a login: %s", name, JsonText(profile))
	s.fakes.describe(profile)
	page := s.engine().Browser().Open(link.value).Submit("Continue with " + openIDProvider)
	s.finishProviderLogin(page, name, profile)
}

// moveLinkedAddress links an account that has a password, whose address then moves at the provider.
func (s *scenario) moveLinkedAddress() {
	s.setLinkByEmail(false)
	s.denyAtBlog("domain:" + pick(s, "denied", agencyDomain, corpDomain))
	profile := s.newcomer(s.newEmail(corpDomain))
	s.setPassword(s.prepareUser(profile.Email))
	s.logInThrough(profile)
	s.setLinkByEmail(true)
	s.logInThrough(profile)
	s.probe()
	profile.Email = strings.Replace(profile.Email, corpDomain, agencyDomain, 1)
	s.logInThrough(profile)
}

// sweep does what the engines do each minute, and compares the teams that are left.
func (s *scenario) sweep() {
	s.sync()
	at := s.either()
	Must(s.tb, at.Parts.Directory.Teams.RemoveEmpty(s.tb.Context()))
	s.sweepTeams()
	items, _ := s.operator(at).Fetch("/api/groups").Expect(200).JSON()["items"].([]any)
	var listed []string
	for _, item := range items {
		listed = append(listed, item.(Object)["name"].(string))
	}
	listed = slices.DeleteFunc(listed, func(name string) bool { return name == "staff" }) // from the seed
	Equal(s.tb, "the groups", fmt.Sprint(unionOf(listed)), fmt.Sprint(namesOfKind("group", sortedKeys(s.Teams))))
}
