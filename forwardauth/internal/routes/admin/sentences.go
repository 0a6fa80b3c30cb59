package admin

import (
	"cmp"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// sentences say each action of the audit log, of its {actor} and its {target}.
var sentences = map[string]string{
	"login":             "{target} signed in",
	"login.failed":      "A login as {target} failed",
	"login.step-up":     "{target} showed a second factor",
	"login.app":         "{actor} signed in to the app {target}",
	"logout":            "{target} signed out",
	"logout.everywhere": "{actor} signed {target} out everywhere",
	"logout.provider":   "A provider signed {target} out",
	"session.end":       "{actor} ended a session of {target}",
	"device.approve":    "{actor} let a device into the app {target}",
	"device.deny":       "{actor} refused a device for the app {target}",
	"grant.end":         "{actor} disconnected an MCP client",
	"grant.reuse":       "A spent code or refresh token of {target} came again, so its tokens were revoked",

	"user.invite":           "{actor} invited {target}",
	"user.uninvite":         "{actor} withdrew the invitation of {target}",
	"user.rename":           "{actor} renamed a user to {target}",
	"user.link":             "{target} was linked to a provider",
	"user.password-link":    "{actor} made a link to set the password of {target}",
	"user.forgot":           "A link to reset the password of {target} was asked for",
	"user.import":           "{actor} imported users",
	"user.export":           "{actor} exported all users",
	"user.provision":        "{actor} provisioned {target}",
	"user.unprovision":      "{actor} no longer provisions {target}",
	"provider.refused":      "A provider refused a question about {target}",
	"provider.withdrawn":    "A provider no longer vouches for {target}",
	"provider.retire":       "The provider {target} left the config file, so what depended on it has ended",
	"provider.group-prefix": "The groups of the provider {target} got a new prefix",
	"group.unprovision":     "{actor} no longer provisions the group {target}",

	"factor.add":              "{target} added a second factor",
	"factor.remove":           "{target} removed a second factor",
	"factor.reset":            "{actor} reset the second factors of {target}",
	"factor.recovery-used":    "{target} used a recovery code",
	"factor.recovery-renewed": "{target} got new recovery codes",
	"token.create":            "{actor} made an API token for {target}",
	"token.update":            "{actor} changed an API token of {target}",
	"token.revoke":            "{actor} revoked an API token of {target}",

	"access.request": "{actor} asked for access to {target}",
	"access.grant":   "{actor} granted a request of {target}",
	"access.decline": "{actor} declined a request of {target}",
	"app.secret":     "{actor} replaced the secret of the app {target}",
	"app.retire":     "The tokens of the app {target} were ended",
	"role.retire":    "The role {target} was retired",
	"role.give-back": "{actor} gave the role {target} back to its former holders",
	"role.forget":    "{actor} forgot the former holders of the role {target}",
	"key.rotate":     "{actor} rotated the keys",
	"key.reseal":     "{actor} sealed the keys under the new secret",
	"restore":        "{actor} restored the backup {target}",
}

// sentenceOf has something to say of every action, also of one that a later version wrote.
func sentenceOf(action string) string {
	kind, verb, _ := strings.Cut(action, ".")
	if past := map[string]string{"create": "added", "update": "changed", "delete": "removed"}[verb]; past != "" && sentences[action] == "" {
		return "{actor} " + past + " the " + directory.TeamNoun(kind) + " {target}"
	}
	return cmp.Or(sentences[action], "{actor} did "+action+" to {target}")
}

// toldEvent is an event and its sentence. Names are parts of their own, so that one cannot pass for the wording.
type toldEvent struct {
	*store.Event
	Parts []sentencePart
}

type sentencePart struct{ Words, Name string }

func tell(event *store.Event) toldEvent {
	told := toldEvent{Event: event}
	rest := sentenceOf(event.Action)
	for rest != "" {
		var part sentencePart
		var role string
		part.Words, rest, _ = strings.Cut(rest, "{")
		role, rest, _ = strings.Cut(rest, "}")
		part.Name = map[string]string{"actor": event.Actor, "target": event.Target}[role]
		told.Parts = append(told.Parts, part)
	}
	return told
}
