package store

import (
	"errors"
	"testing"
	"time"
)

func TestWhatIsIssuedIsDeletedByItsColumns(t *testing.T) {
	const codes Ticket[Client] = "code"
	app := Client{App: "job"}
	mcp := Client{MCP: MCPClient{
		MCPServer:   MCPServer{Site: "job", Resource: "https://job/mcp"},
		ClientTag:   "tag",
		Destination: "http://127.0.0.1",
		ClientName:  "An editor",
	}}
	clients := map[string]Client{"app": app, "mcp": mcp, "neither": {}}
	conform(t, func(t *testing.T, open opener) {
		s := open.must(t)
		r := s.Read(t.Context())
		write(t, s, func(tx *Tx) error {
			ok(t, tx.Users().Save(nil, &User{ID: "u", Name: "u"}))
			ok(t, tx.Sessions().Save(&Session{ID: "s", UserID: "u"}))
			for id, client := range clients {
				// Every body names the app, which must play no part.
				ok(t, codes.PutFor(tx, client, id, "u", app, noon.Add(time.Hour)))
				ok(t, tx.Grants().Save(&Grant{ID: id, App: client.App, MCP: client.MCP, UserID: "u", SessionID: "s"}))
				ok(t, tx.Outbox().PostAll("logout", []Outgoing{{App: client.App, Body: app}}, noon))
			}
			return nil
		})
		expect := func(id string, kept bool) {
			t.Helper()
			exists, err := codes.Exists(r, id, noon)
			ok(t, err)
			if exists != kept {
				t.Errorf("the ticket %s: exists is %v", id, exists)
			}
			grant, err := r.Grants().ByID(id)
			if kept && (err != nil || grant.Client() != clients[id]) || !kept && !errors.Is(err, ErrNotFound) {
				t.Errorf("the grant %s: got %+v, %v", id, grant, err)
			}
		}

		for _, remove := range []func(GrantWriter, string) error{GrantWriter.DeleteIssuedTo, GrantWriter.DeleteIssuedForMCPSite} {
			err := s.Update(t.Context(), func(tx *Tx) error { return remove(tx.Grants(), "") })
			if !errors.Is(err, errEmptyName) {
				t.Errorf("an empty name: got %v", err)
			}
		}

		write(t, s, func(tx *Tx) error { return tx.Grants().DeleteIssuedTo("job") })
		expect("app", false)
		expect("mcp", true)
		if left := count(t, s, "outbox"); left != 2 {
			t.Errorf("%d messages are left, want 2", left)
		}

		write(t, s, func(tx *Tx) error { return tx.Grants().DeleteIssuedForMCPSite("job") })
		expect("mcp", false)
		expect("neither", true)
	})
}
