package forwardauth_test

import (
	"maps"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// switchOffAndOn has the provider end its person's access over SCIM, and then let them back.
func (s *scenario) switchOffAndOn() {
	if !s.Provider || s.Users[providerUser] == nil {
		s.signInAs(providerUser)
		return
	}
	user, path, deletes := s.Users[providerUser], s.provisioned(), s.oneIn(3, "deletes")
	s.say("the provider switches %s off (by deleting: %t)", providerUser, deletes)
	if deletes {
		s.engine().SCIM("work").Call("DELETE "+path, "").Expect(204)
	} else {
		s.engine().SCIM("work").Set(path, "active", "False").Expect(200)
	}
	if deletes && user.NoPassword && !user.Disabled {
		s.dropUser(providerUser)
		return
	}
	s.endSessions(providerUser)
	s.endLinks(user, linkKinds...)
	user.SwitchedOff = true
	maps.DeleteFunc(s.Tokens, func(_ int, token *modelToken) bool { return token.User == providerUser })
	user.Roles = without(user.Roles, "admin")
	s.edited(user)
	s.probe()
	s.say("and on again")
	s.engine().SCIM("work").Set(s.provisioned(), "active", true).Expect(200)
	user.SwitchedOff = false
}

// provisioned returns the path of the provider's person, whom it may first have to send.
func (s *scenario) provisioned() string {
	client := s.engine().SCIM("work")
	if found, _ := client.Call(`GET /Users?filter=userName eq "pat"`, "").Expect(200).JSON()["Resources"].([]any); len(found) > 0 {
		return "/Users/" + found[0].(Object)["id"].(string)
	}
	return client.AddUser("pat")
}
