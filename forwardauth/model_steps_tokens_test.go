package forwardauth_test

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on API tokens, and on who may make a credential.

var apiTokenPattern = regexp.MustCompile(`pst_\w{26}`)

func modelTokenName(id int) string { return fmt.Sprint("token-", id) }

func (s *scenario) credentialsWhere(wanted func(*credential) bool) []*credential {
	return slices.DeleteFunc(slices.Clone(s.credentials), func(c *credential) bool { return !wanted(c) })
}

func (s *scenario) keepAPIToken(id int, value string, token *modelToken) {
	s.Tokens[id] = token
	s.say("  %s has %v: %s", token.User, s.keep(credential{kind: apiTokenKind, id: id, value: value}), JsonText(token.Hosts))
}

func (s *scenario) drawHosts() []string {
	return pick(s, "hosts", []string{}, []string{}, []string{wikiHost}, []string{blogHost, shopHost}, []string{teamWildcard})
}

// issueAPIToken is an admin's doing.
func (s *scenario) issueAPIToken() { s.issueAPITokenTo(s.someUser()) }

func (s *scenario) issueAPITokenTo(name string) {
	token := &modelToken{User: name, Hosts: s.drawHosts()}
	id := s.nextID()
	value := ""
	if s.Users[token.User].isBlocked() {
		return
	}
	if s.oneIn(3, "by command") {
		s.say("make a token by command")
		s.command(func(ctx context.Context, admin *forwardauth.Admin) (err error) {
			value, err = admin.CreateToken(ctx, token.User, forwardauth.TokenSpec{Name: modelTokenName(id), Hosts: token.Hosts})
			return err
		})
	} else {
		s.say("make a token for an hour")
		body := Object{"user": token.User, "name": modelTokenName(id), "hosts": token.Hosts, "expires": "1h"}
		value = s.operator(s.engine()).CallAPI("POST /api/tokens", body).Expect(201).Field("token")
		token.Ends = s.now().Add(time.Hour)
	}
	s.keepAPIToken(id, value, token)
}

func (s *scenario) changeAPIToken() {
	live := keysWhere(s.Tokens, func(token *modelToken) bool { return !over(token.Ends, s.now()) })
	if len(live) == 0 {
		s.issueAPIToken()
		return
	}
	id := pick(s, "token", live...)
	token := s.Tokens[id]
	listed := s.operator(s.engine()).Fetch("/api/tokens?user=" + token.User)
	record := adminRecord{section: "tokens", noun: modelTokenName(id), name: listed.Find(`"id":"([^"]+)"[^}]*"name":"` + modelTokenName(id) + `"`)}
	switch pick(s, "how", "hosts", "hosts", "API", "command") {
	case "hosts":
		if hosts := s.drawHosts(); s.edit(record, token.Hosts, adminChange{body: Object{"hosts": hosts}}, false) {
			token.Hosts = hosts
		}
		return
	case "API":
		s.operator(s.engine()).CallAPI("DELETE "+record.apiPath(), nil).Expect(204)
	default:
		s.command(func(ctx context.Context, admin *forwardauth.Admin) error {
			return admin.RevokeToken(ctx, token.User, modelTokenName(id))
		})
	}
	s.say("revoke API token #%d", id)
	delete(s.Tokens, id)
}

// makeCredential has a user try, with what they hold, all that needs a recent login.
func (s *scenario) makeCredential() {
	s.someSession()
	if s.oneIn(3, "a while later") {
		s.waitFor(11 * time.Minute)
	}
	holders := s.credentialsWhere(func(c *credential) bool {
		return s.callerOf(c, s.now()) != nil && slices.Contains([]credentialKind{loginCookieKind, apiTokenKind, xTokenKind}, c.kind)
	})
	if admins := slices.DeleteFunc(slices.Clone(holders), func(c *credential) bool { return !s.callerOf(c, s.now()).isAdmin() }); len(admins) > 0 && !s.oneIn(3, "anyone") {
		holders = admins
	}
	if len(holders) == 0 {
		return
	}
	c := pick(s, "credential", holders...)
	who := s.callerOf(c, s.now())
	byPage := c.kind == loginCookieKind && s.oneIn(2, "by page")
	s.say("%s tries to make credentials with %v (by page: %t)", who.name, c, byPage)
	try := func(route string, body any, page string, fields ...string) *Answer {
		if byPage {
			return s.engine().Browser().Post(page, Form(fields...), c.header()...)
		}
		return s.engine().Browser().CallAPI(route, body, c.header()...)
	}

	id := s.nextID()
	got := try("POST /api/tokens", Object{"name": modelTokenName(id)}, "/account/tokens", "name", modelTokenName(id))
	if value := apiTokenPattern.FindString(got.Content); s.agree("making a token", got, value != "", s.makesTokens(c, s.now()) && who.isSure(s.now())) {
		s.keepAPIToken(id, value, &modelToken{User: who.name, Hosts: []string{}})
	}

	may := s.administers(c, s.now()) && who.isSure(s.now())
	got = try("POST /api/users/guest/password-link", nil, "/admin/users/guest/password-link")
	s.agree("making a password link", got, strings.Contains(got.Content, "/password?"), may)
	got = try("DELETE /api/users/guest/factors", nil, "/admin/users/guest/reset-factors")
	s.agree("resetting factors", got, got.StatusCode == 204 || strings.Contains(got.Location(), "guest?done="), may)
	if !may && !byPage { // where it is allowed, it costs a hash
		got = try("POST /api/users/guest", Object{"password": GoodPassword}, "")
		s.agree("setting a password", got, got.StatusCode == 200, false)
	}

	name := pick(s, "app", modelApps...)
	switch {
	case s.Apps[name] == nil:
		app := &modelApp{modelRules: modelRules{Allow: []string{"signed-in"}}, Life: s.nextID(), ActsAlone: !byPage}
		written := app.asConfig(name)
		got = try("PUT /api/apps/"+name, written, "/admin/apps", "name", name, "allow", "signed-in", "url", written.URL, "redirect_uris", CallbackURL)
		if secret := appSecretPattern.FindString(got.Content); s.agree("making an app", got, secret != "", may) {
			s.say("  and adds the app %s", name)
			s.addApp(name, app)
			s.noteSecret(name, secret)
		}
	case !s.Apps[name].Declared:
		got = try("POST /api/apps/"+name+"/secret", nil, "/admin/apps/"+name+"/secret")
		if secret := appSecretPattern.FindString(got.Content); s.agree("replacing a secret", got, secret != "", may) {
			s.say("  and replaces the secret of %s", name)
			s.noteSecret(name, secret)
		}
	}
}
