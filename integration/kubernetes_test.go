package integration

import (
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/postern/postern/integration/rig"
)

// manifests returns every shipped object as YAML, by "FILE KIND/NAME".
func (s *setup) manifests() map[string]string {
	files, err := filepath.Glob(rig.Root("recipes", "kubernetes", "*.yaml"))
	s.Must(err)
	objects := map[string]string{}
	for _, file := range files {
		for decoder := yaml.NewDecoder(strings.NewReader(s.Read(file))); ; {
			var object map[string]any
			err := decoder.Decode(&object)
			if errors.Is(err, io.EOF) {
				break
			}
			s.Must(err)
			text, err := yaml.Marshal(object)
			s.Must(err)
			var version, kind, name string
			for path, into := range map[string]*string{"$.apiVersion": &version, "$.kind": &kind, "$.metadata.name": &name} {
				s.readYAML(string(text), path, into)
			}
			objects[filepath.Base(file)+" "+kind+"/"+name] = string(text)
		}
	}
	return objects
}

// No cluster runs here, so this holds the manifests to the real server instead.
func TestKubernetesManifests(t *testing.T) {
	t.Parallel()
	s := &setup{Rig: rig.New(t), t: t}
	objects := s.manifests()
	read := func(object, path string, into any) { t.Helper(); s.readYAML(objects[object], path, into) }

	var files map[string]string
	read("postern.yaml ConfigMap/postern", "$.data", &files)
	config := files["postern.yaml"]
	s.Run("", rig.Postern, "check", "--config", s.Write("postern.yaml", config))

	var container struct {
		Args  []string
		Ports []struct {
			Number string `yaml:"containerPort"`
		}
	}
	const pod = "$.spec.template.spec.containers[0]"
	read("postern.yaml Deployment/postern", pod, &container)
	listen, local := s.Address(), config
	for shipped, here := range map[string]string{"0.0.0.0:" + container.Ports[0].Number: listen, "/data": "data", "10.244.0.0/16": "127.0.0.1"} {
		if !strings.Contains(local, shipped) {
			t.Fatalf("the ConfigMap does not hold %q", shipped)
		}
		local = strings.ReplaceAll(local, shipped, here)
	}
	container.Args[slices.Index(container.Args, "/etc/postern/postern.yaml")] = s.Write("postern.yaml", local)
	s.Start(listen, rig.Postern, container.Args...).AwaitLog("serving", 1)
	for _, probe := range []string{"startupProbe", "readinessProbe", "livenessProbe"} {
		var path string
		read("postern.yaml Deployment/postern", pod+"."+probe+".httpGet.path", &path)
		s.expect(s.Client().Send("GET", "http://"+listen+path, ""), 200, `"ok"`)
	}

	var prefix, replaced string
	var copied, removed []string
	read("envoy-gateway.yaml SecurityPolicy/postern", "$.spec.extAuth.http.path", &prefix)
	s.expect(s.Client().Send("GET", "http://app.example.com"+rig.Port(listen)+prefix+"/healthz", "", "X-Forwarded-Proto", "https"), 401)
	read("envoy-gateway.yaml SecurityPolicy/postern", "$.spec.extAuth.http.headersToBackend", &copied)
	read("envoy-gateway.yaml ClientTrafficPolicy/postern", "$.spec.headers.earlyRequestHeaders.remove", &removed)
	read("traefik-ingress.yaml Middleware/postern", "$.spec.forwardAuth.authResponseHeadersRegex", &replaced)
	for _, field := range []string{"User", "Email", "Name", "Groups", "Roles", "Expiry", "Assertion"} {
		if name := "Remote-" + field; !slices.Contains(copied, name) || !slices.Contains(removed, name) || !regexp.MustCompile(replaced).MatchString(name) {
			t.Errorf("a client's %s is not replaced with Postern's", name)
		}
	}
}
