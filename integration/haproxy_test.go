package integration

import (
	"testing"

	"github.com/postern/postern/integration/rig"
)

func init() { addToContract("haproxy", haproxyWith(rig.Root("recipes", "haproxy.lua")), nil) }

func haproxyWith(script string) recipe {
	return func(s *setup, front, application string, more settings) {
		s.startHAProxy(front, s.Example("recipes/haproxy.cfg",
			"bind :443", "bind "+front, "/etc/ssl/example.com.pem", s.certificateWithKey(), "/etc/haproxy/postern.lua", script,
			"abns@postern", "abns@postern-"+rig.Port(front)[1:], "127.0.0.1:9090", s.startStandalone(more), "127.0.0.1:3000", application,
			"-m str app.example.com", "-m str app.example.com "+notesHost+" "+unlistedHost))
	}
}

func (s *setup) startHAProxy(address, config string) {
	s.Start(address, "haproxy", "-db", "-n", "200", "-f", s.Write("haproxy.cfg", config))
}

func (s *setup) certificateWithKey() string {
	certificate, key := s.Certificate()
	return s.Write("both.pem", s.Read(certificate)+s.Read(key))
}

func TestHAProxyDeniesWhenItsScriptFails(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	broken := r.Write("broken.lua", r.Example("recipes/haproxy.lua", "core.httpclient()", "core.missing()"))
	s := startSetup(t, haproxyWith(broken), nil)
	s.expect(s.Client().Send("GET", s.app+"/public", ""), 503)
}
