package integration

import "testing"

// The LAN is a corner of loopback, and the tunnel is in it.
const (
	lan           = "127.0.0.0/29"
	tunnelAddress = "127.0.0.2"
	insider       = "127.0.0.3"
	outsider      = "127.0.0.9"
)

// tunnelSetups are the recipes for a proxy behind a tunnel.
var tunnelSetups = map[string]recipe{
	"caddy forward_auth": func(s *setup, front, application string, more settings) {
		s.startStockCaddy(front, s.startTrustingTunnel(more), application, "Caddyfile.tunnel.example", "192.168.1.2", tunnelAddress)
	},
	"traefik": func(s *setup, front, application string, more settings) {
		s.startTraefik(front, s.startTrustingTunnel(more), application, "traefik.tunnel.yml.example", tunnelAddress)
	},
}

func (s *setup) startTrustingTunnel(more settings) string {
	return s.startStandalone(more, "trusted_proxies: [", "trusted_proxies: ["+tunnelAddress+", ")
}

func TestTunnelDoesNotLendItsAddress(t *testing.T) {
	for name, start := range tunnelSetups {
		if name == "traefik" && !*withTraefik {
			continue
		}
		t.Run(name, func(t *testing.T) {
			s := startSetup(t, start, nil)
			office := s.unlisted + "/"
			s.api("PUT /api/sites/"+unlistedHost, `{"allow": ["network:`+lan+`"]}`)
			s.Eventually("the rule", func() bool { return s.ClientAt(insider).Send("GET", office, "").Status == 200 })
			s.expect(s.ClientAt(outsider).Send("GET", office, "", "X-Forwarded-For", insider), 401)

			// A tunnel appends its client to X-Forwarded-For, and passes on all else.
			tunnel := s.ClientAt(tunnelAddress)
			s.seen(tunnel.Send("GET", office, "", "X-Forwarded-For", insider))
			s.expect(tunnel.Send("GET", office, "", "X-Forwarded-For", outsider), 401)
			s.expect(tunnel.Send("GET", office, "", "X-Forwarded-For", insider+", "+outsider, "X-Real-IP", insider), 401)
			for _, route := range [][2]string{{"GET", s.app + "/"}, {"POST", s.app + "/public"}, {"GET", s.notes + "/public"}} {
				s.expect(tunnel.Send(route[0], route[1], "", "X-Forwarded-For", outsider,
					"X-Forwarded-Uri", "/public", "X-Forwarded-Method", "GET", "X-Forwarded-Host", hostOf(s.app)), 401)
			}
			s.seen(tunnel.SignIn(tunnel.Open(s.app+"/"), "bob"))
		})
	}
}
