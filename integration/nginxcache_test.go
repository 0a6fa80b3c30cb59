package integration

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

// cachingNginx is the shipped example with a cache on the auth sub-request. The directives are those that ingress-nginx
// writes for auth-cache-key. The key leaves out the cookie, so all browsers share one entry.
func cachingNginx(moreDirectives string) recipe {
	return func(s *setup, front, application string, more settings) {
		const subrequest = "location = /.postern {"
		const caching = `
			proxy_cache auth_cache;
			proxy_cache_key $remote_user$http_authorization;
			proxy_cache_valid 200 202 401 5m;
		`
		zone := fmt.Sprintf("proxy_cache_path %s/auth-cache keys_zone=auth_cache:1m use_temp_path=off;\n", s.Dir)
		example := s.NginxExample(front, s.startStandalone(more), application, subrequest, subrequest+caching+moreDirectives)
		s.Nginx(front, zone+strings.Replace(example, "server_name app.example.com", "server_name app.example.com "+notesHost, 1))
	}
}

func TestNginxDoesNotCacheAnAnswer(t *testing.T) {
	s := startSetup(t, cachingNginx(""), nil)
	bob := s.signedIn("bob")
	s.equal("the user", s.seen(bob.Open(s.app+"/")).Header.Get("Remote-User"), "bob")
	s.expect(s.Client().Send("GET", s.app+"/", ""), http.StatusUnauthorized)

	s.run("user", "disable", "bob")
	s.Eventually("bob to be locked out", func() bool {
		return bob.Send("GET", s.app+"/", "").Status == http.StatusUnauthorized
	})
}

// This is the danger that docs/nginx.md describes. It also proves that the cache in the test above is switched on.
func TestNginxCachesAnAnswerWhenToldToIgnoreCacheControl(t *testing.T) {
	s := startSetup(t, cachingNginx("proxy_ignore_headers Cache-Control;"), nil)
	s.signedIn("bob")
	anonymous := s.Client().Send("GET", s.app+"/", "")
	s.equal("the user of an anonymous request", s.seen(anonymous).Header.Get("Remote-User"), "bob")
}
