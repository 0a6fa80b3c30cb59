package integration

import (
	"strings"
	"testing"

	"github.com/postern/postern/integration/rig"
)

func TestMailThroughAStrictRelay(t *testing.T) {
	var relay *rig.Process
	s := newSetup(t, "nginx", func(s *setup) (string, string) {
		address := s.Address()
		relay = s.Start(address, "/usr/bin/python3", "-u", rig.Root("integration", "relay.py"), address)
		return "notify: {smtp: {address: '" + address + "', tls: 'off', username: postern, password: the-relay-password, from: postern@example.com, " +
			"to: [gone@example.com, busy@example.com, ops@example.com]}}\n", ""
	})
	s.api("PUT /api/users/zoë", `{}`)
	relay.AwaitLog("busy@example.com got New user: zoë", 1) // at the second try
	s.equal("mails to ops", strings.Count(relay.Log(), "ops@example.com got New user: zoë"), 1)
	s.postern.AwaitLog("gone@example.com", 1)
}
