package admin

import (
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// sentences holds the wording of each audit action, with the placeholders {actor} and {target}.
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

// pastTenses words the actions that create, update or delete a record, such as "site.create".
var pastTenses = map[string]string{"create": "added", "update": "changed", "delete": "removed"}

// sentenceOf returns a sentence for every action, also for one that a later version of Postern wrote.
func sentenceOf(action string) string {
	if sentence, known := sentences[action]; known {
		return sentence
	}
	kind, verb, _ := strings.Cut(action, ".")
	if past, known := pastTenses[verb]; known {
		return "{actor} " + past + " the " + directory.TeamNoun(kind) + " {target}"
	}
	return "{actor} did " + action + " to {target}"
}

// describedEvent is an event and its sentence. The page marks up the names separately, so that a name cannot pose as part of the wording.
type describedEvent struct {
	*store.Event
	Parts []sentencePart
}

// sentencePart is some fixed words, and the name that follows them, if any.
type sentencePart struct {
	Words string
	Name  string
}

func describeEvent(event *store.Event) describedEvent {
	described := describedEvent{Event: event}
	rest := sentenceOf(event.Action)
	for rest != "" {
		var part sentencePart
		var placeholder string
		part.Words, rest, _ = strings.Cut(rest, "{")
		placeholder, rest, _ = strings.Cut(rest, "}")
		switch placeholder {
		case "actor":
			part.Name = event.Actor
		case "target":
			part.Name = event.Target
		}
		described.Parts = append(described.Parts, part)
	}
	return described
}
