package connector_test

import (
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func denyBanned(c *forwardauth.Config) {
	c.Sites[0].Allow = []string{"signed-in"}
	c.Sites[0].Deny = []string{"group:banned"}
}

// groupsInOneString maps a provider's value to the groups that it stands for, as Browser.Me joins them.
var groupsInOneString = map[string]string{
	`["banned","staff"]`:             "banned;staff",
	` [ "banned" , "Sales, EMEA" ] `: "Sales, EMEA;banned",
	`[{"name":"banned"},7]`:          "7;banned",
	`["[\"banned\"]"]`:               "banned",
	`[]`:                             "",
	`[EU] Sales [old]`:               "[EU] Sales [old]",
	`cn=staff,dc=example`:            "cn=staff,dc=example",
}

var malformedGroupLists = []string{
	`["banned","staff"`, `["banned","staff"] x`, `['banned', 'staff']`, `[banned, staff]`, `[banned]`, `[banned, sta`,
	`[\"banned\"]`, `"[\"banned\"]"`, `"banned","staff"`, `{"banned":true}`, `[["banned"]]`, `["banned",null]`,
}

func TestGroupListInsideAClaim(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"), denyBanned)
	const account = "Sam@Example.com|Sam@Example.com|"
	for value, groups := range groupsInOneString {
		idp.Says(Object{"groups": value})
		Equal(t, value, w.Through("work").Browser.Me(), account+groups+"|")
	}
	for _, value := range malformedGroupLists {
		idp.Says(Object{"groups": value})
		w.Through("work").Expect(502).Browser.Fetch("/api/me").Expect(401)
	}
	w.ExpectLog("looks like a list")

	idp.Says(Object{"groups": []string{"[Archived]", `["banned"]`}})
	browser := w.Through("work").Browser
	Equal(t, "within a real list", browser.Me(), account+"[Archived];banned|")
	browser.Open(WikiURL).Expect(403)
}

func TestGroupListInsideASAMLAttribute(t *testing.T) {
	idp := NewFakeSAML(t)
	w := NewWorld(t, idp.As("campus"), denyBanned)
	const account = "sam@example.com|sam@example.com|"
	for value, groups := range groupsInOneString {
		idp.Attributes["groups"] = []string{value}
		Equal(t, value, idp.SignIn(w.Browser(), "campus").Browser.Me(), account+groups+"|")
	}
	for _, value := range malformedGroupLists {
		idp.Attributes["groups"] = []string{value}
		idp.SignIn(w.Browser(), "campus").Expect(403).Browser.Fetch("/api/me").Expect(401)
	}
	w.ExpectLog("looks like a list")

	idp.Attributes["groups"] = []string{"[Archived]", `["banned"]`}
	browser := idp.SignIn(w.Browser(), "campus").Browser
	Equal(t, "among several values", browser.Me(), account+"[Archived];banned|")
	browser.Open(WikiURL).Expect(403)
}
