package integration

import (
	"fmt"
	"net/url"
	"testing"

	"github.com/postern/postern/integration/rig"
)

// TestOfflineGrantsOutliveTheUpgrade has format 2 make offline grants. After the migration the old
// server can neither renew nor revoke them, while this version renews them and ends them in each way.
func TestOfflineGrantsOutliveTheUpgrade(t *testing.T) {
	u := startRelease(t, rig.Releases[1], "postgres")
	old := u.old
	var current replica
	endings := map[string]func(user, token string){
		"signed-out":   func(user, _ string) { current.api("DELETE /api/users/"+user+"/sessions", "") },
		"new-password": func(user, _ string) { current.api("POST /api/users/"+user, `{"password": "another long passphrase"}`) },
		"reset":        func(user, _ string) { current.api("DELETE /api/users/"+user+"/factors", "") },
		"revoked":      func(_, token string) { current.expect(current.asApp("/revoke", url.Values{"token": {token}}), 200) },
		"disabled-once": func(user, _ string) {
			current.api("POST /api/users/"+user, `{"disabled": true}`)
			current.api("POST /api/users/"+user, `{"disabled": false}`)
		},
	}
	tokens := map[string]string{}
	for user := range endings {
		old.api("PUT /api/users/"+user, fmt.Sprintf(`{"groups": ["staff"], "password": %q}`, rig.Password))
		browser := old.signIn(user)
		tokens[user] = old.text(old.appTokens(browser, "openid offline_access"), "refresh_token")
		old.expect(old.post(browser, "/logout", nil), 303)
	}

	current = u.startCurrent()
	for user, end := range endings {
		if succeeded(old.refresh(tokens[user])) {
			t.Errorf("%s: the old server renewed the grant", user)
		}
		if succeeded(old.asApp("/revoke", url.Values{"token": {tokens[user]}})) {
			t.Errorf("%s: the old server claimed to revoke the grant", user)
		}
		renewed := current.expect(current.refresh(tokens[user]), 200, "offline_access")
		token := current.text(renewed, "refresh_token")
		end(user, token)
		current.expect(current.refresh(token), 400, "invalid_grant")
	}
}
