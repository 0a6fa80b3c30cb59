package forwardauth_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// releases names the commit that released each format.
var releases = map[string]string{"1": "391ae16", "2": "a669568"}

// release is the path of a released binary.
type release string

func findRelease(t *testing.T, format string) release {
	dir := os.Getenv("POSTERN_TEST_RELEASES")
	if dir == "" && os.Getenv("CI") == "" {
		t.Skip("POSTERN_TEST_RELEASES is not set: run integration/test.sh")
	}
	return release(filepath.Join(dir, "postern-"+releases[format]))
}

func (r release) command(t *testing.T, config forwardauth.Config, args ...string) *exec.Cmd {
	file := filepath.Join(t.TempDir(), "postern.yaml")
	Must(t, os.WriteFile(file, []byte(JsonText(config)), 0o600))
	return exec.Command(string(r), append(args, "--config", file)...)
}

// run runs a command with the test password on its input, and returns its output.
func (r release) run(t *testing.T, config forwardauth.Config, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	command := r.command(t, config, args...)
	command.Stdin = strings.NewReader(GoodPassword)
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", r, args, err, &stderr)
	}
	return strings.TrimSpace(string(output))
}

// serve starts the released server. The world that it returns has no engine, so it is good for requests only.
func (r release) serve(t *testing.T, config forwardauth.Config) (w *World, stop func()) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	config.Listen = listener.Addr().String()
	Must(t, listener.Close())

	var log strings.Builder
	command := r.command(t, config, "serve")
	command.Stderr = &log
	Must(t, command.Start())
	stop = sync.OnceFunc(func() {
		_ = command.Process.Signal(syscall.SIGTERM) // if it has ended already, Wait says why
		if err := command.Wait(); err != nil {
			t.Errorf("%s ended with %v:\n%s", r, err, &log)
		}
	})
	t.Cleanup(stop)

	proxy := &httputil.ReverseProxy{
		Rewrite: func(request *httputil.ProxyRequest) {
			request.Out.URL.Scheme = "http"
			request.Out.URL.Host = config.Listen
			request.Out.Header = request.In.Header // with the forwarding headers that the browser has set
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}
	w = &World{TB: t, Config: config, Handler: proxy, Clock: new(atomic.Int64)}
	w.Clock.Store(time.Now().UnixMilli())
	Eventually(t, "the released server's start", func() bool { return w.Browser().Fetch("/readyz").StatusCode == 200 })
	return w, stop
}

// TestWhatFormat2HeldStillWorks fills a store through the released server with what its fixture lacks.
// The same checks then run against that server, which shows that they describe it, and against this one.
func TestWhatFormat2HeldStillWorks(t *testing.T) {
	released := findRelease(t, "2")
	held := &format2{idp: NewFakeProvider(t), mailbox: NewMailbox(t)}
	filled := held.newConfig(t)
	released.run(t, filled, "user", "add", "alice", "--role", "admin", "--password-stdin")
	held.adminToken = released.run(t, filled, "token", "create", "alice", "--name", "tests")

	old, stop := released.serve(t, filled)
	for _, part := range format2Parts {
		part.fill(held, old)
	}
	stop() // which writes the last times of use
	old, stop = released.serve(t, filled)
	records := held.readRecords(old)
	stop()
	backup := filepath.Join(t.TempDir(), "backup")
	released.run(t, filled, "backup", backup)

	check := func(t *testing.T, w *World) {
		for path, record := range held.readRecords(w) {
			expectOldFields(t, path, record, records[path])
		}
		for _, part := range format2Parts {
			t.Run(part.name, func(t *testing.T) {
				own := *w
				own.TB = t
				part.check(held, &own)
			})
		}
	}
	t.Run("before", func(t *testing.T) {
		config := held.newConfig(t)
		released.run(t, config, "restore", backup)
		w, _ := released.serve(t, config)
		check(t, w)
	})
	t.Run("store", func(t *testing.T) {
		check(t, StartWorld(t, filled, nil))
	})
	t.Run("backup", func(t *testing.T) {
		config := held.newConfig(t)
		Must(t, forwardauth.Restore(t.Context(), config, backup, false))
		check(t, StartWorld(t, config, nil))
	})
}

// expectOldFields compares two JSON values. An object may have gained fields.
func expectOldFields(t *testing.T, path string, got, old any) {
	t.Helper()
	switch old := old.(type) {
	case Object:
		object, isObject := got.(Object)
		if !isObject {
			t.Errorf("%s: got %v, want %v", path, got, old)
			return
		}
		for name, value := range old {
			expectOldFields(t, path+" "+name, object[name], value)
		}
	case []any:
		list, isList := got.([]any)
		if !isList || len(list) != len(old) {
			t.Errorf("%s: got %v, want %v", path, got, old)
			return
		}
		for i, value := range old {
			expectOldFields(t, fmt.Sprint(path, " ", i), list[i], value)
		}
	default:
		Equal(t, path, got, old)
	}
}

// format2 is what the users of a server of format 2 hold.
type format2 struct {
	idp        *FakeProvider
	mailbox    *Mailbox
	adminToken string
	apiTokens  map[string]string // by user

	mcpClient           MCPClient
	mcpAccessToken      string
	mcpRefreshToken     string
	mcpLoginCookie      string
	offlineToken        string
	openInvitation      string
	withdrawnInvitation string
	resetLink           string
	emailLink           string
	passkey             *SecurityKey
	providerCookie      string
	scimUsers           map[string]string // the path of each, by name
	scimGroup           string
	appSecret           string
	deviceCode          string
	deviceLink          string
}

var format2Parts = []struct {
	name  string
	fill  func(*format2, *World)
	check func(*format2, *World)
}{
	{name: "end dates", fill: (*format2).fillEndDates, check: (*format2).checkEndDates},
	{name: "sites", fill: (*format2).fillSites, check: (*format2).checkSites},
	{name: "apps", fill: (*format2).fillApps, check: (*format2).checkApps},
	{name: "grants", fill: (*format2).fillGrants, check: (*format2).checkGrants},
	{name: "invitations", fill: (*format2).fillInvitations, check: (*format2).checkInvitations},
	{name: "emails", fill: (*format2).fillEmails, check: (*format2).checkEmails},
	{name: "provider", fill: (*format2).fillProvider, check: (*format2).checkProvider},
	{name: "SCIM", fill: (*format2).fillSCIM, check: (*format2).checkSCIM},
}

// newConfig returns the installation's config, with an empty store.
func (f *format2) newConfig(t *testing.T) forwardauth.Config {
	config := BaseConfig()
	EmptyStore(t, &config)
	WithMCP(&config)
	f.mailbox.Use(&config)
	f.idp.As("work", Provisions, func(p *forwardauth.Provider) { p.GroupPrefix = "work-" })(&config)
	config.Apps[0].Offline = forwardauth.Duration(30 * 24 * time.Hour)
	config.Sites = append(config.Sites,
		forwardauth.Site{Host: "corp.example.com", Allow: []string{"domain:corp.test"}},
		forwardauth.Site{Host: "shut.example.com", Allow: []string{"signed-in"}, Deny: []string{"domain:example.com"}},
		forwardauth.Site{Host: "lab.example.com", Allow: []string{"group:lab"}},
		forwardauth.Site{Host: "read.example.com", Allow: []string{"role:reader"}},
		forwardauth.Site{Host: "dev.example.com", Allow: []string{"group:work-dev"}},
		forwardauth.Site{Host: "sales.example.com", Allow: []string{"group:work-sales"}})
	return config
}

func (f *format2) admin(w *World, route, body string) *Answer {
	w.Helper()
	return w.API(f.adminToken, route, body)
}

// addUser makes a user with a password and an API token.
func (f *format2) addUser(w *World, name string, fields Object) {
	w.Helper()
	fields["password"] = GoodPassword
	f.admin(w, "PUT /api/users/"+name, JsonText(fields)).Expect(201)
	if f.apiTokens == nil {
		f.apiTokens = map[string]string{}
	}
	f.apiTokens[name] = f.admin(w, "POST /api/tokens", JsonText(Object{"user": name, "name": "script"})).Expect(201).Field("token")
}

func (f *format2) visit(w *World, user, address string) *Answer {
	w.Helper()
	return w.API(f.apiTokens[user], "GET "+address, "")
}

// readRecords returns the API's lists, each record in them, and SCIM's lists, by path.
func (f *format2) readRecords(w *World) map[string]any {
	w.Helper()
	records := map[string]any{}
	keys := map[string]string{"users": "name", "groups": "name", "orgs": "name", "roles": "name", "sites": "host", "apps": "name"}
	for kind, key := range keys {
		list := f.admin(w, "GET /api/"+kind, "").Expect(200).JSON()
		records["/api/"+kind] = list
		for _, item := range list["items"].([]any) {
			path := "/api/" + kind + "/" + url.PathEscape(item.(Object)[key].(string))
			records[path] = f.admin(w, "GET "+path, "").Expect(200).JSON()
		}
	}
	for _, path := range []string{"/api/sessions", "/api/tokens?user=temp"} {
		records[path] = f.admin(w, "GET "+path, "").Expect(200).JSON()
	}
	for _, path := range []string{"/Users", "/Groups"} {
		records[path] = w.SCIM("work").Call("GET "+path, "").Expect(200).JSON()
	}
	return records
}

func (f *format2) fillEndDates(w *World) {
	f.addUser(w, "bob", Object{"groups": []string{"staff"}})
	f.addUser(w, "temp", Object{
		"groups": []string{"staff", "lab"},
		"roles":  []string{"reader"},
		"until":  Object{"group:lab": "7d", "role:reader": "14d"},
	})
	f.admin(w, "PUT /api/orgs/acme", `{}`).Expect(201)
	f.admin(w, "PUT /api/orgs/acme/members/temp", `{"roles": ["owner"], "until": "7d"}`).Expect(200)
}

func (f *format2) checkEndDates(w *World) {
	f.visit(w, "temp", "https://lab.example.com/").Expect(200)
	f.visit(w, "temp", "https://read.example.com/").Expect(200)
	f.visit(w, "temp", "/api/me").Expect(200, "acme", "owner")
	if w.Engine == nil {
		return // the released server's clock cannot be moved
	}
	const week = 7 * 24 * time.Hour
	w.Advance(week + time.Minute)
	f.visit(w, "temp", "https://lab.example.com/").Expect(403)
	f.visit(w, "temp", "https://read.example.com/").Expect(200)
	Lacks(w, "temp's rights", f.visit(w, "temp", "/api/me").Expect(200).Content, "acme", "owner")
	w.Advance(week)
	f.visit(w, "temp", "https://read.example.com/").Expect(403)
	f.visit(w, "temp", WikiURL).Expect(200)
	w.Advance(-2*week - time.Minute)
}

// fillSites stores sites that format 2 wrapped in one that denies everyone, and one that it did not wrap.
func (f *format2) fillSites(w *World) {
	f.addUser(w, "editor", Object{"groups": []string{"staff", "editors"}})
	f.admin(w, "PUT /api/sites/plain.test", `{"allow": ["signed-in"], "deny": ["user:bob"]}`).Expect(201)
	f.admin(w, "PUT /api/sites/strict.test", `{"allow": ["group:staff"], "require": ["group:editors"]}`).Expect(201)
	f.admin(w, "PUT /api/sites/blog.test", `{"title": "\"format_2\" <&> ü", "allow": ["signed-in"], "headers": {"X-Who": "user"},
		"paths": [{"regex": "/[0-9]+/.*\\.txt", "allow": ["group:editors"]}, {"exact": "/private", "deny": ["user:bob"]}]}`).Expect(201)
}

func (f *format2) checkSites(w *World) {
	for _, address := range []string{"plain.test/", "strict.test/", "blog.test/2026/notes.txt", "blog.test/private"} {
		f.visit(w, "editor", "https://"+address).Expect(200)
		f.visit(w, "bob", "https://"+address).Expect(403)
	}
	Equal(w, "the site's own header", f.visit(w, "bob", "https://blog.test/").Expect(200).Header.Get("X-Who"), "bob")
}

func (f *format2) fillApps(w *World) {
	created := f.admin(w, "PUT /api/apps/tv", `{"allow": ["group:staff"], "require": ["group:editors"],
		"grants": ["device_code", "refresh_token"], "claims": {"username": "user"}, "audiences": ["urn:films"]}`).Expect(201)
	f.appSecret = created.Field("secret")
	pending := f.asTV(w, "/device/code", "scope", "openid").Expect(200)
	f.deviceCode = pending.Field("device_code")
	f.deviceLink = pending.Field("verification_uri_complete")
}

func (f *format2) asTV(w *World, path string, pairs ...string) *Answer {
	w.Helper()
	return w.Browser().Post(path, Form(append(pairs, "client_id", "tv", "client_secret", f.appSecret)...))
}

func (f *format2) checkApps(w *World) {
	w.SignedIn("bob").Open(f.deviceLink).Expect(403)
	w.SignedIn("editor").Open(f.deviceLink).Submit("Approve").Expect(200, "Approved")
	tokens := f.asTV(w, "/token", "grant_type", "urn:ietf:params:oauth:grant-type:device_code", "device_code", f.deviceCode).Expect(200)
	Equal(w, "the app's own claim", ClaimsOf(w, tokens.Field("id_token"))["username"], any("editor"))
}

const mcpClientName = "My desk agent 2"

func (f *format2) fillGrants(w *World) {
	f.addUser(w, "maker", Object{"groups": []string{"staff"}})
	leaving := w.SignedIn("maker")
	f.offlineToken = leaving.OAuthTokens("openid offline_access").Field("refresh_token")
	leaving.Post("/logout", nil).Expect(303)

	staying := w.SignedIn("maker")
	f.mcpClient = w.RegisterMCP(mcpClientName, MCPCallback)
	f.mcpAccessToken, f.mcpRefreshToken = f.mcpClient.Tokens(staying)
	f.mcpLoginCookie = "__Host-postern_login=" + staying.Cookie(LoginURL, "postern_login")
}

func (f *format2) checkGrants(w *World) {
	w.API(f.mcpAccessToken, "GET "+MCPURL, "").Expect(200, "hello maker")
	w.API(f.mcpAccessToken, "GET "+WikiURL, "").Expect(401)
	w.API(f.mcpAccessToken, "GET https://other.agents.test/mcp", "").Expect(401)
	w.Browser().Fetch("/account", "Cookie", f.mcpLoginCookie).Expect(200, mcpClientName, "tools.example.com")
	w.RegisterMCP("Another agent", MCPCallback).Refresh(f.mcpRefreshToken).Expect(400)
	client := f.mcpClient
	client.World = w
	renewed := client.Refresh(f.mcpRefreshToken).Expect(200).Field("access_token")
	w.API(renewed, "GET "+MCPURL, "").Expect(200, "hello maker")
	offlineToken := w.Refresh(f.offlineToken).Expect(200, "offline_access").Field("refresh_token")

	f.admin(w, "DELETE /api/users/maker/sessions", "").Expect(204)
	w.API(renewed, "GET "+MCPURL, "").Expect(401)
	w.Refresh(offlineToken).Expect(400)
}

func (f *format2) invite(w *World, name string) (link string) {
	w.Helper()
	f.admin(w, "PUT /api/users/"+name, JsonText(Object{"email": name + "@example.com", "groups": []string{"staff"}})).Expect(201)
	return f.admin(w, "POST /api/users/"+name+"/invitation", "").Expect(201).Field("url")
}

func (f *format2) fillInvitations(w *World) {
	f.openInvitation = f.invite(w, "invited")
	f.withdrawnInvitation = f.invite(w, "uninvited")
	f.admin(w, "DELETE /api/users/uninvited/invitation", "").Expect(204)

	f.passkey = NewSecurityKey()
	page := w.Browser().Open(f.invite(w, "keyholder"))
	page.Submit("Create a passkey", f.passkey.Respond(page.Browser, "invitation "+page.Query("token"))...).Expect(200, "Your sites")
}

func (f *format2) checkInvitations(w *World) {
	w.Browser().Open(f.withdrawnInvitation).Expect(404)
	w.Browser().Open(f.openInvitation).Submit("Set it and sign in", "password", GoodPassword).Expect(200, "Your sites")
	w.Browser().Open(f.openInvitation).Expect(404)

	f.passkey.SignIn(w).Expect(200, "hello keyholder")
	w.Browser().Guess("keyholder", GoodPassword).Expect(401)
	f.through(w, "keyholder").Expect(403, "exists already")
}

func (f *format2) fillEmails(w *World) {
	f.addUser(w, "forgetful", Object{"email": "forgetful@example.com"})
	w.Browser().Open("/forgot").Submit("Mail me a link", "username", "forgetful")
	f.resetLink = f.mailbox.Await("forgetful@example.com", "password").Link()

	f.addUser(w, "moving", Object{"email": "moving@example.com"})
	w.SignedIn("moving").Open("/account").Submit("Change email", "email", "moving@home.test").Expect(200)
	f.emailLink = f.mailbox.Await("moving@home.test", "Confirm your email").Link()

	f.addUser(w, "moved", Object{"email": "moved@example.com"})
	moved := w.SignedIn("moved")
	moved.Open("/account").Submit("Change email", "email", "boss@corp.test").Expect(200)
	moved.Open(f.mailbox.Await("boss@corp.test", "Confirm your email").Link()).Submit("Confirm").Expect(200)

	f.addUser(w, "insider", Object{"email": "insider@corp.test"})
}

func (f *format2) checkEmails(w *World) {
	const fresh = "four fresh words here"
	w.Browser().Open(f.resetLink).Submit("Set", "password", fresh).Expect(200)
	w.Browser().Guess("forgetful", fresh).Expect(303)
	w.Browser().Open(f.resetLink).Expect(404)

	w.SignedIn("bob").Open(f.emailLink).Expect(404)
	w.SignedIn("moving").Open(f.emailLink).Submit("Confirm").Expect(200, "moving@home.test")

	// An address that its user chose opens nothing, and the admin's still counts for deny rules.
	f.visit(w, "moved", "https://corp.example.com/").Expect(403)
	f.visit(w, "moved", "https://shut.example.com/").Expect(403)
	f.visit(w, "insider", "https://corp.example.com/").Expect(200)
	f.visit(w, "insider", "https://shut.example.com/").Expect(200)
}

// through signs NAME@example.com in at the provider.
func (f *format2) through(w *World, name string, groups ...string) *Answer {
	w.Helper()
	f.idp.Says(Object{"sub": name + "-1", "email": name + "@example.com", "name": name, "groups": append([]string{}, groups...)})
	return w.Through("work")
}

func (f *format2) fillProvider(w *World) {
	sam := f.through(w, "sam", "dev").Expect(200).Browser
	f.providerCookie = sam.Cookie(LoginURL, "postern_login")
	f.admin(w, "PUT /api/groups/staff/members/sam@example.com", `{}`).Expect(200)
	f.admin(w, "PUT /api/users/prepared", `{"email": "prepared@example.com", "groups": ["staff"]}`).Expect(201)
}

func (f *format2) checkProvider(w *World) {
	sam := w.Browser()
	login, err := url.Parse(LoginURL)
	Must(w, err)
	sam.Jar.SetCookies(login, []*http.Cookie{{Name: "__Host-postern_login", Value: f.providerCookie}})
	sam.Open("https://dev.example.com/").Expect(200, "hello sam@example.com")
	sam.Post("/account/new-email", Form("email", "sam@home.test")).Expect(403)

	// The next login takes the provider's group away, and leaves the admin's.
	Equal(w, "sam", f.through(w, "sam").Expect(200).Browser.Me(), "sam@example.com|sam@example.com|staff|")
	sam.Open("https://dev.example.com/").Expect(403)

	f.through(w, "prepared").Expect(200).Browser.Open(WikiURL).Expect(200, "hello prepared.")
}

func (f *format2) fillSCIM(w *World) {
	scim := w.SCIM("work")
	f.scimUsers = map[string]string{}
	var members []string
	for _, name := range []string{"awaited", "linked", "deactivated", "disabled", "kept"} {
		email := name + "@example.com"
		f.scimUsers[name] = scim.AddUser(email, "externalId", name+"-1", "emails", []Object{{"value": email, "primary": true}})
		members = append(members, f.scimUsers[name])
		if name != "awaited" {
			f.through(w, name).Expect(200, "Your sites")
		}
	}
	f.scimGroup = scim.AddGroup("sales", members...)
	scim.Set(f.scimUsers["deactivated"], "active", false).Expect(200)
	f.admin(w, "POST /api/users/disabled@example.com", `{"disabled": true}`).Expect(200)
	scim.Set(f.scimUsers["disabled"], "active", false).Expect(200)
	f.admin(w, "POST /api/users/kept@example.com", JsonText(Object{"password": GoodPassword})).Expect(200)
	scim.Call("DELETE "+f.scimUsers["kept"], "").Expect(204)
}

func (f *format2) checkSCIM(w *World) {
	const sales = "https://sales.example.com/"
	scim := w.SCIM("work")
	awaited := f.through(w, "awaited").Expect(200).Browser
	awaited.Open(sales).Expect(200, "hello awaited@example.com")
	Equal(w, "the account of the first login", "/Users/"+awaited.Fetch("/api/me").Field("id"), f.scimUsers["awaited"])

	linked := f.through(w, "linked").Expect(200).Browser
	linked.Open(sales).Expect(200, "hello linked@example.com")
	removal := Object{"op": "remove", "path": fmt.Sprintf("members[value eq %q]", strings.TrimPrefix(f.scimUsers["linked"], "/Users/"))}
	scim.Patch(f.scimGroup, JsonText(removal)).Expect(204)
	linked.Open(sales).Expect(403)

	f.through(w, "deactivated").Expect(403)
	scim.Set(f.scimUsers["deactivated"], "active", true).Expect(200)
	f.through(w, "deactivated").Expect(200).Browser.Open(sales).Expect(200)

	f.through(w, "disabled").Expect(403)
	scim.Set(f.scimUsers["disabled"], "active", true).Expect(200)
	f.through(w, "disabled").Expect(403)
	f.admin(w, "POST /api/users/disabled@example.com", `{"disabled": false}`).Expect(200)
	f.through(w, "disabled").Expect(200)

	scim.Call("GET "+f.scimUsers["kept"], "").Expect(404)
	f.through(w, "kept").Expect(403)
	w.Browser().Guess("kept@example.com", GoodPassword).Expect(401, "switched this account off")
	Equal(w, "the revived account", scim.AddUser("kept@example.com", "externalId", "kept-1"), f.scimUsers["kept"])
	w.SignedIn("kept@example.com")
}
