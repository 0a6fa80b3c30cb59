package integration

import (
	"crypto/tls"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"

	"github.com/postern/postern/integration/rig"
)

func init() {
	addToContract("a stand-in for envoy", func(s *setup, front, application string, more settings) {
		e := &envoy{clusters: map[string]string{"postern": s.startStandalone(more), "app": application}}
		file := s.Example("recipes/envoy.yaml", "[app.example.com]", "[app.example.com, "+notesHost+", "+unlistedHost+"]")
		s.readYAML(file, "$.static_resources.listeners[0].filter_chains[0].filters[0].typed_config", e)
		server := httptest.NewUnstartedServer(e)
		s.Must(server.Listener.Close())
		var err error
		server.Listener, err = net.Listen("tcp", front)
		s.Must(err)
		pair, err := tls.LoadX509KeyPair(s.Certificate())
		s.Must(err)
		server.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
		server.StartTLS()
		s.Cleanup(server.Close)
	}, cannot{"no upgrade to h2c reaches the application": "Envoy itself refuses it, and the stand-in would prove nothing"})
}

// readYAML decodes one part of a document.
func (s *setup) readYAML(document, path string, into any) {
	s.Helper()
	part, err := yaml.PathString(path)
	s.Must(err)
	s.Must(part.Read(strings.NewReader(document), into))
}

// envoy stands in for Envoy, which Debian does not package. It does what Envoy's
// documentation says of the settings in recipes/envoy.yaml, and knows no others.
type envoy struct {
	clusters map[string]string

	UseRemoteAddress bool `yaml:"use_remote_address"`
	Filters          []struct {
		Name   string
		Config envoyFilter `yaml:"typed_config"`
	} `yaml:"http_filters"`
	Routing struct {
		Hosts []envoyHost `yaml:"virtual_hosts"`
	} `yaml:"route_config"`
}

type envoyHost struct {
	Domains   []string
	PerFilter map[string]struct{ Disabled bool } `yaml:"typed_per_filter_config"`
	Remove    []string                           `yaml:"request_headers_to_remove"`
	Routes    []struct {
		Match  struct{ Path, Prefix string }
		Direct struct{ Status int } `yaml:"direct_response"`
		Route  struct{ Cluster string }
	}
}

type envoyFilter struct {
	Mutations struct {
		Request []struct {
			Remove struct {
				Key envoyMatcher `yaml:"key_matcher"`
			} `yaml:"remove_on_match"`
			Append struct {
				Header struct{ Key, Value string }
				Action string `yaml:"append_action"`
			}
		} `yaml:"request_mutations"`
	}
	Allowed envoyMatchers         `yaml:"allowed_headers"`
	OnError struct{ Code string } `yaml:"status_on_error"`
	Service struct {
		Server   struct{ Cluster string } `yaml:"server_uri"`
		Prefix   string                   `yaml:"path_prefix"`
		Response struct {
			Upstream envoyMatchers `yaml:"allowed_upstream_headers"`
		} `yaml:"authorization_response"`
	} `yaml:"http_service"`
}

type envoyMatcher struct {
	Exact, Prefix string
	SafeRegex     struct{ Regex string } `yaml:"safe_regex"`
}

func (m envoyMatcher) matches(name string) bool {
	name = strings.ToLower(name)
	return name == m.Exact || m.Prefix != "" && strings.HasPrefix(name, m.Prefix) || regexp.MustCompile("^(?:"+m.SafeRegex.Regex+")$").MatchString(name)
}

type envoyMatchers struct{ Patterns []envoyMatcher }

func (list envoyMatchers) copy(to, from http.Header) {
	for name, values := range from {
		if slices.ContainsFunc(list.Patterns, func(m envoyMatcher) bool { return m.matches(name) }) {
			to[name] = values
		}
	}
}

func (e *envoy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name, _, _ := strings.Cut(r.Host, ":")
	found := slices.IndexFunc(e.Routing.Hosts, func(host envoyHost) bool { return slices.Contains(host.Domains, name) })
	if found < 0 {
		http.NotFound(w, r)
		return
	}
	host := e.Routing.Hosts[found]
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	if e.UseRemoteAddress {
		r.Header.Set("X-Forwarded-Proto", "https")
		r.Header.Add("X-Forwarded-For", client)
	}
	if r.Header.Get("Upgrade") == "" { // Envoy deals with Connection before any filter
		r.Header.Del("Connection")
	}
	for _, filter := range e.Filters {
		switch {
		case host.PerFilter[filter.Name].Disabled:
		case filter.Name == "envoy.filters.http.header_mutation":
			filter.Config.mutate(r.Header, client)
		case filter.Name == "envoy.filters.http.ext_authz":
			if !filter.Config.authorize(w, r, e.clusters[filter.Config.Service.Server.Cluster]) {
				return
			}
		case filter.Name == "envoy.filters.http.router":
			e.route(w, r, host)
		}
	}
}

func (f envoyFilter) mutate(header http.Header, client string) {
	for _, mutation := range f.Mutations.Request {
		for name := range header {
			if mutation.Remove.Key.matches(name) {
				delete(header, name)
			}
		}
		if added := mutation.Append; added.Action == "OVERWRITE_IF_EXISTS_OR_ADD" {
			header.Set(added.Header.Key, strings.ReplaceAll(added.Header.Value, "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%", client))
		}
	}
}

// authorize lets only a 200 pass. A 5xx is an error, and any other answer goes to the client.
func (f envoyFilter) authorize(w http.ResponseWriter, r *http.Request, postern string) bool {
	question := &http.Request{Method: r.Method, Host: r.Host, Header: http.Header{"Authorization": r.Header["Authorization"]}}
	question.URL = &url.URL{Scheme: "http", Host: postern, Opaque: f.Service.Prefix + r.URL.RequestURI()}
	f.Allowed.copy(question.Header, r.Header)
	answer, err := envoyTransport.RoundTrip(question)
	if err == nil {
		defer func() { _ = answer.Body.Close() }()
	}
	switch {
	case err != nil || answer.StatusCode >= 500:
		w.WriteHeader(map[string]int{"": http.StatusForbidden, "ServiceUnavailable": http.StatusServiceUnavailable}[f.OnError.Code])
	case answer.StatusCode == http.StatusOK:
		f.Service.Response.Upstream.copy(r.Header, answer.Header)
		return true
	default:
		maps.Copy(w.Header(), answer.Header)
		w.WriteHeader(answer.StatusCode)
		_, _ = io.Copy(w, answer.Body)
	}
	return false
}

var envoyTransport = &http.Transport{DialContext: rig.Dial}

func (e *envoy) route(w http.ResponseWriter, r *http.Request, host envoyHost) {
	for _, name := range host.Remove {
		r.Header.Del(name)
	}
	for _, route := range host.Routes {
		switch match := route.Match; {
		case r.URL.Path != match.Path && (match.Prefix == "" || !strings.HasPrefix(r.URL.Path, match.Prefix)):
			continue
		case route.Direct.Status != 0:
			w.WriteHeader(route.Direct.Status)
		default:
			(&httputil.ReverseProxy{Transport: envoyTransport, Rewrite: func(p *httputil.ProxyRequest) {
				p.Out.URL.Scheme, p.Out.URL.Host, p.Out.Header = "http", e.clusters[route.Route.Cluster], r.Header
			}}).ServeHTTP(w, r)
		}
		return
	}
	http.NotFound(w, r)
}
