package forwardauth_test

import (
	"context"
	"database/sql"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// The names are few, so that steps meet.
const (
	labDomain     = "lab.localhost"
	wikiHost      = "wiki.lab.localhost"     // declared; the verifier guards it too
	blogHost      = "blog.lab.localhost"     // stored
	shopHost      = "shop.other.localhost"   // stored, and outside the cookie domain
	labWildcard   = "*.lab.localhost"        // stored; it covers the blog while that has no entry
	teamWildcard  = "*.team.lab.localhost"   // stored
	teamHost      = "one.team.lab.localhost" // under both wildcards
	officeNetwork = "10.0.0.0/8"
	officeAddress = "10.1.2.3"
	corpDomain    = "corp.test"
	agencyDomain  = "agency.test"
	innerPath     = "/inner"
	ownScope      = "jobs"
	operatorName  = "alice"
)

var (
	storedHosts      = []string{blogHost, shopHost, labWildcard, teamWildcard}
	modelHosts       = []string{wikiHost, blogHost, shopHost, teamHost}
	modelEmails      = []string{"one@" + corpDomain, "two@" + corpDomain, "one@" + agencyDomain, "two@" + agencyDomain}
	localUsers       = []string{"kim", "sam"}
	modelUsers       = []string{"kim", "sam", "work:pat", "corp:lee", "campus:max"}
	modelTeams       = []string{"group:red", "group:blue", "org:acme"}
	modelRoles       = []string{"clerk", "temp"}
	modelPermissions = []string{"post/owner/view", "post/owner/update"}
	modelApps        = []string{"chat", "mail"}
)

// verifierSite has rules of its own that never change, so that the verifier need not restart and forget.
var verifierSite = &modelSite{modelRules: modelRules{Allow: []string{"signed-in"}}, Paths: map[string]*modelRules{
	"/red": {Allow: []string{"group:red"}}, "/not-red": {Deny: []string{"group:red"}},
	"/clerk": {Allow: []string{"role:clerk"}}, "/not-clerk": {Deny: []string{"role:clerk"}},
	"/acme": {Allow: []string{"org:acme"}, Deny: []string{"role:temp@org:acme"}}, "/vault": {SecondFactor: true},
	"/corp": {Allow: []string{"domain:" + corpDomain}}, "/not-agency": {Deny: []string{"domain:" + agencyDomain}},
	"/and-red": {Require: []string{"group:red"}, SecondFactor: true, Unless: []string{"org:acme"}, Match: "regex"},
}}

// installation is two engines on one store, three providers and a following verifier.
type installation struct {
	tb        testing.TB
	file      modelFile
	base      forwardauth.Config
	clock     *atomic.Int64
	engines   [2]*World
	follower  *World
	fakes     *fakeProviders
	mailbox   *Mailbox
	authority *CertificateAuthority
	store     *sql.DB
	// feed answers the verifier, and is nil while that is cut off.
	feed atomic.Pointer[http.Handler]
}

func install(t testing.TB, file modelFile) *installation {
	in := &installation{tb: t, clock: new(atomic.Int64)}
	in.fakes = &fakeProviders{openID: NewFakeProvider(t), directory: NewFakeDirectory(t), saml: NewFakeSAML(t), issued: map[string]Object{}}
	in.fakes.openID.Discovery["userinfo_endpoint"] = nil
	in.clock.Store(time.Now().Truncate(time.Second).UnixMilli())
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if feed := in.feed.Load(); feed != nil {
			(*feed).ServeHTTP(w, r)
		} else {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	t.Cleanup(server.Close)
	in.base = forwardauth.Config{URL: strings.Replace(server.URL, "127.0.0.1", "login."+labDomain, 1), CookieDomains: []string{labDomain}}
	in.authority = NewCertificateAuthority(t)
	in.mailbox = NewMailbox(t)
	in.mailbox.Use(&in.base)
	EmptyStore(t, &in.base)
	Must(t, forwardauth.Restore(t.Context(), in.base, SeedFile(t), false))
	in.load(file)
	in.store = in.engines[0].DB()
	return in
}

func (in *installation) now() time.Time { return time.UnixMilli(in.clock.Load()) }

func (r *modelRules) asPath(prefix string) forwardauth.Path {
	path := forwardauth.Path{
		Allow: r.Allow, Deny: r.Deny, Require: r.Require, SecondFactor: r.SecondFactor, TokensSkipSecondFactor: r.TokensSkip, SecondFactorUnless: r.Unless,
	}
	switch r.Match {
	case "exact":
		path.Exact = prefix
	case "regex":
		path.Regex = prefix + "(/[0-9]+)?"
	default:
		path.Prefix = prefix
	}
	return path
}

func (site *modelSite) asConfig(host string) forwardauth.Site {
	written := forwardauth.Site{Host: host, Allow: site.Allow, Deny: site.Deny, Apps: site.Apps, SecondFactor: site.SecondFactor, TokensSkipSecondFactor: site.TokensSkip}
	written.MCP = site.MCP
	written.Require = site.Require
	written.SecondFactorUnless = site.Unless
	for _, prefix := range sortedKeys(site.Paths) {
		written.Paths = append(written.Paths, site.Paths[prefix].asPath(prefix))
	}
	return written.Clone()
}

func (app *modelApp) asConfig(name string) forwardauth.App {
	return forwardauth.App{
		Name: name, Secret: app.Secret, Allow: slices.Clone(app.Allow), Deny: slices.Clone(app.Deny), Require: slices.Clone(app.Require), SecondFactor: app.SecondFactor,
		URL: "https://grafana.example.com/app", RedirectURIs: []string{CallbackURL}, Scopes: []string{ownScope}, ScopeRules: scopeRules(app.Scope),
		Grants: []string{"authorization_code", "refresh_token", "client_credentials", "device_code"}, Offline: forwardauth.Duration(app.Offline),
	}
}

func (in *installation) admins(c *forwardauth.Config) {
	c.Admins.SecondFactor = in.file.AdminsNeedFactor
	c.Admins.TokensSkipSecondFactor = in.file.AdminTokensSkip
}

// load replaces both engines as a reload does: the new one starts before the old one stops.
func (in *installation) load(file modelFile) {
	before := in.file
	config := in.base
	in.file = file
	config.Roles = map[string][]string{}
	in.admins(&config)
	config.ClientCertificates = &forwardauth.ClientCertificates{Header: certificateHeader, CA: in.authority.File}
	if file.CertificatesByEmail {
		config.ClientCertificates.UserFrom = "email"
	}
	for name, role := range file.Roles {
		config.Roles[name] = slices.Clone(role.Permissions)
	}
	for _, host := range sortedKeys(file.Sites) {
		config.Sites = append(config.Sites, file.Sites[host].asConfig(host))
	}
	for _, name := range sortedKeys(file.Apps) {
		config.Apps = append(config.Apps, file.Apps[name].asConfig(name))
	}
	in.fakes.configure(&config, file.Providers)
	for i, old := range in.engines {
		in.engines[i] = StartWorld(in.tb, config, in.clock)
		if old != nil {
			in.connectVerifier(in.feed.Load() != nil)
			Must(in.tb, old.Engine.Close())
		}
	}
	if in.follower == nil || before.AdminsNeedFactor != file.AdminsNeedFactor {
		in.startVerifier()
	}
}

func (in *installation) connectVerifier(connected bool) {
	if connected {
		in.feed.Store(&in.engines[1].Handler)
	} else {
		in.feed.Store(nil)
	}
}

func (in *installation) startVerifier() {
	if in.follower != nil {
		Must(in.tb, in.follower.Engine.Close())
	}
	in.connectVerifier(true)
	in.follower = in.engines[0].Verifier(in.admins, func(c *forwardauth.Config) {
		c.Verifier.Follow = true
		c.Sites = []forwardauth.Site{verifierSite.asConfig(wikiHost)}
		c.Roles = map[string][]string{}
		for _, role := range modelRoles {
			c.Roles[role] = nil
		}
	})
	in.engines[0].Guard = nil
}

// sync stands for the second within which every engine hears of a change.
func (in *installation) sync() {
	for _, w := range in.engines {
		Must(in.tb, w.CatchUp(in.tb.Context()))
	}
}

// command makes a change as the command line does. No engine has heard of it yet.
func (in *installation) command(change func(context.Context, *forwardauth.Admin) error) {
	admin, err := forwardauth.OpenAdmin(in.tb.Context(), in.engines[0].Config)
	Must(in.tb, err)
	Must(in.tb, change(in.tb.Context(), admin), admin.Close())
}

// cheapHash is goodPassword at Argon2's least cost. A hash records its own.
var cheapHash = sync.OnceValue(func() string {
	salt := []byte("the model's salt")
	encode := base64.RawStdEncoding.EncodeToString
	return "$argon2id$v=19$m=8,t=1,p=1$" + encode(salt) + "$" + encode(argon2.IDKey([]byte(GoodPassword), salt, 1, 8, 1, 32))
})

func (in *installation) giveCheapPassword(user string) {
	const update = "UPDATE postern_users SET password_hash = $1, by_password = TRUE, by_claim = FALSE WHERE name = $2"
	_, err := in.store.Exec(update, cheapHash(), user)
	Must(in.tb, err)
}

func (in *installation) backUp() string {
	file := filepath.Join(in.tb.TempDir(), "backup")
	in.command(func(ctx context.Context, admin *forwardauth.Admin) error { return admin.Backup(ctx, file) })
	return file
}
