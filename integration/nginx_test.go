package integration

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/postern/postern/integration/rig"
)

// The set-ups that are built on nginx, beside its main example.

const (
	redirectsEveryone = "every 401 becomes a 302, whoever asks and whatever the method"
	ownDenialPage     = "nginx shows its own page for a 403"
)

func init() {
	addToContract("nginx, simplest", startSimpleNginx, cannot{
		"a browser is redirected, and a posted form with 303": redirectsEveryone,
		"a polling script gets 401 and no cookie":             redirectsEveryone,
		"the wrong account is named, and can switch":          ownDenialPage,
		"an unlisted host is denied":                          ownDenialPage,
		"a cookie is good for its own host only":              "it needs a domain cookie",
		"a dropped cookie ends on a page that says so":        "the login host sets the cookie, and cannot tell why it is not seen",
		"a WebSocket works, and only when signed in":          "it passes on no upgrade",
	})
	addToContract("ingress-nginx's directives", startIngressNginx, cannot{
		"a browser is redirected, and a posted form with 303": redirectsEveryone,
		"a polling script gets 401 and no cookie":             redirectsEveryone,
		"the wrong account is named, and can switch":          ownDenialPage,
		"an unlisted host is denied":                          ownDenialPage,
		"no upgrade to h2c reaches the application":           "the controller passes on every Upgrade, and hides it from Postern",
	})
	addToContract("Nginx Proxy Manager's directives", startProxyManager, nil)
}

func startSimpleNginx(s *setup, front, application string, _ settings) {
	s.at("https", "other.test", front)
	s.redirectsAll = true
	shared := func(*setup) (string, string) { return "cookie_domains: [other.test]\n", "" }
	postern := s.startStandalone(shared, "host: app.example.com", "host: app.other.test")
	certificate, key := s.Certificate()
	s.Nginx(front, s.Example("recipes/nginx-simple.conf", "listen 443", "listen "+front, "127.0.0.1:9090", postern, "127.0.0.1:3000", application,
		"/etc/ssl/example.com.pem", certificate, "/etc/ssl/example.com.key", key, "https://login.example.com", s.login,
		"login.example.com", "login.other.test", "app.example.com", "app.other.test "+notesHost+" "+unlistedHost))
}

func startIngressNginx(s *setup, front, application string, _ settings) {
	s.redirectsAll = true
	postern := s.startStandalone(func(*setup) (string, string) { return "request_headers: original_url\n", "" })
	manifest := s.Example("recipes/ingress-nginx.yaml", "postern.postern.svc.cluster.local:9090", postern, "https://login.example.com", s.login)
	annotation := func(name string) string {
		return regexp.MustCompile(`nginx\.ingress\.kubernetes\.io/` + name + `: (.*)`).FindStringSubmatch(manifest)[1]
	}
	var headers string
	for i, name := range strings.Split(annotation("auth-response-headers"), ",") {
		headers += fmt.Sprintf("auth_request_set $authHeader%d $upstream_http_%s;\nproxy_set_header %s $authHeader%[1]d;\n",
			i, strings.ToLower(strings.ReplaceAll(name, "-", "_")), name)
	}
	s.startGenerated(front, "ingress-nginx.conf", "127.0.0.1:9090", postern, "127.0.0.1:3000", application, "RESPONSE_HEADERS", headers,
		"AUTH_URL", annotation("auth-url"), "AUTH_SIGNIN", annotation("auth-signin"), "BUFFER_SIZE", annotation("proxy-buffer-size"))
}

func startProxyManager(s *setup, front, application string, more settings) {
	postern := s.startStandalone(more)
	included := s.Write("proxy.conf", `proxy_set_header Host $host;
		proxy_set_header X-Forwarded-Proto $scheme;
		proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
		proxy_set_header X-Real-IP $remote_addr;
		proxy_pass $forward_scheme://$server:$port$request_uri;`)
	login := regexp.MustCompile("(?s)```nginx\n(.*?)```").FindStringSubmatch(s.Example("docs/nginx-proxy-manager.md"))[1]
	s.startGenerated(front, "nginx-proxy-manager.conf", "POSTERN_PORT", rig.Port(postern)[1:], "APPLICATION_PORT", rig.Port(application)[1:],
		"LOGIN_ADVANCED", login, "SITE_ADVANCED", s.Example("recipes/nginx-proxy-manager.conf", "postern:9090", postern), "conf.d/include/proxy.conf", included)
}

// startGenerated runs, in stock nginx, what another program would have written.
func (s *setup) startGenerated(front, file string, replacements ...string) {
	certificate, key := s.Certificate()
	s.Nginx(front, fmt.Sprintf("ssl_certificate %s;\nssl_certificate_key %s;\n", certificate, key)+s.Example("integration/testdata/"+file,
		append(replacements, "listen 443", "listen "+front, "server_name app.example.com", "server_name app.example.com "+notesHost+" "+unlistedHost)...))
}
