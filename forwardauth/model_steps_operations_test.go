package forwardauth_test

import (
	"fmt"
	"slices"
	"time"

	"pgregory.net/rapid"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// Steps on the config file, the store as a whole, the verifier and the clock.

func (s *scenario) newSecret() string {
	return fmt.Sprint("a-secret-that-is-too-long-to-guess-", s.nextID())
}

func (s *scenario) drawFile() modelFile {
	file := modelFile{modelSettings: s.drawSettings(), Roles: map[string]*modelRole{}, Apps: map[string]*modelApp{}}
	for _, name := range s.some("declares", modelRoles...) {
		file = s.withRole(file, name)
	}
	for _, name := range s.some("declares", modelApps...) {
		file = s.withApp(file, name)
	}
	return s.withNewSite(file)
}

func (s *scenario) drawSettings() modelSettings {
	settings := modelSettings{Providers: map[string]*modelProvider{}, AdminsNeedFactor: s.oneIn(2, "admins need a factor")}
	for _, name := range modelProviders {
		if !s.oneIn(4, "without "+name) {
			settings.Providers[name] = &modelProvider{}
		}
	}
	settings.AdminTokensSkip = settings.AdminsNeedFactor && s.oneIn(2, "their tokens skip it")
	settings.CertificatesByEmail = s.oneIn(3, "certificates go by email")
	return settings
}

func (s *scenario) withNewSite(file modelFile) modelFile {
	site := s.drawSite(sortedKeys(file.Roles), sortedKeys(file.Apps))
	site.Declared = true
	file.Sites = map[string]*modelSite{wikiHost: site}
	return file
}

func (s *scenario) withRole(file modelFile, name string) modelFile {
	file = deepCopy(file)
	file.Roles[name] = &modelRole{Declared: true, Permissions: s.some("grants", modelPermissions...)}
	return file
}

func (s *scenario) withApp(file modelFile, name string) modelFile {
	file = deepCopy(file)
	file.Apps[name] = &modelApp{modelRules: s.drawRules(sortedKeys(file.Roles)), Declared: true, ActsAlone: true, Secret: s.newSecret(), Offline: s.drawOffline()}
	return file
}

// withoutRole also drops the file's own rules that name it, or the file would be refused.
func (file modelFile) withoutRole(name string) modelFile {
	file = deepCopy(file)
	delete(file.Roles, name)
	names := func(rule string) bool { return ruleNames(rule, "role:"+name) }
	(&model{Sites: file.Sites, Apps: file.Apps}).eachRules(func(rules *modelRules, _ bool) {
		rules.Allow, rules.Deny = slices.DeleteFunc(rules.Allow, names), slices.DeleteFunc(rules.Deny, names)
		rules.Require, rules.Unless = slices.DeleteFunc(rules.Require, names), slices.DeleteFunc(rules.Unless, names)
		rules.Scope = slices.DeleteFunc(rules.Scope, names)
		if rules.Allow == nil && len(rules.Deny) == 0 {
			rules.Allow = []string{}
		}
	})
	return file
}

func (file modelFile) withoutApp(name string) modelFile {
	file = deepCopy(file)
	delete(file.Apps, name)
	file.Sites[wikiHost].Apps = without(file.Sites[wikiHost].Apps, name)
	return file
}

func (s *scenario) reload() {
	file := s.file
	role := pick(s, "role", modelRoles...)
	app := pick(s, "app", modelApps...)
	what := pick(s, "what changes", "role", "site", "app", "settings")
	switch {
	case what == "role" && file.Roles[role] != nil && s.oneIn(2, "leaves"):
		file = file.withoutRole(role)
	case what == "role" && (s.Roles[role] == nil || s.Roles[role].Declared):
		file = s.withRole(file, role)
	case what == "app" && s.Apps[app] == nil:
		file = s.withApp(file, app)
	case what == "app" && s.Apps[app].Declared:
		file = s.withApp(file, app)
		file.Apps[app].Secret = s.Apps[app].Secret
	case what == "settings":
		file.modelSettings = s.drawSettings()
	default:
		file = s.withNewSite(file)
	}
	s.reloadWith(file)
}

func (s *scenario) reloadWith(file modelFile) {
	s.load(file)
	s.readFile()
}

// readFile has the model follow the engines' start.
func (s *scenario) readFile() {
	s.say("start with the file %s", JsonText(s.file))
	s.start(s.file, s.nextID)
	for _, name := range sortedKeys(s.file.Apps) {
		if secret := s.Apps[name].Secret; !slices.ContainsFunc(s.credentials, func(c *credential) bool { return c.value == secret }) {
			s.noteSecret(name, secret)
		}
	}
}

// storeCopy is the installation as it once was: in a backup, or on a standby.
type storeCopy struct {
	model   *model
	file    modelFile
	backup  string
	promote func()
}

func (s *scenario) takeCopy() { s.takeCopyAs(s.oneIn(2, "a backup")) }

func (s *scenario) takeCopyAs(backup bool) {
	copied := storeCopy{model: deepCopy(s.model), file: s.file}
	s.say("take copy %d (a backup: %t)", len(s.copies), backup)
	if backup {
		copied.backup = s.backUp()
	} else {
		copied.promote = s.engines[0].Standby()
	}
	s.copies = append(s.copies, copied)
}

// goBack restores a backup, or fails over to a standby.
func (s *scenario) goBack() {
	if len(s.copies) == 0 {
		s.takeCopy()
		s.loseSomething()
	}
	s.goBackTo(rapid.IntRange(0, len(s.copies)-1).Draw(s.random, "copy"))
}

// loseSomething takes a step or two that a way back will undo.
func (s *scenario) loseSomething() {
	for range pick(s, "steps", 1, 2) {
		pick(s, "step", (*scenario).saveUser, (*scenario).signIn, (*scenario).saveSite, (*scenario).signOut, (*scenario).grant)(s)
		s.probe()
	}
}

func (s *scenario) goBackTo(i int) {
	copied := s.copies[i]
	s.say("go back to copy %d", i)
	if copied.backup != "" {
		Must(s.tb, forwardauth.Restore(s.tb.Context(), s.engines[0].Config, copied.backup, true))
	} else {
		copied.promote()
	}
	s.model = deepCopy(copied.model)
	// What has left the file or come into it is noticed at a start, so one follows.
	switch {
	case JsonText(copied.file) == JsonText(s.file):
	case s.hidesStored(s.file) || s.oneIn(3, "with the file of that time"):
		// The running engines may already have applied their providers to the copy, so those stay.
		file := copied.file
		file.Providers = s.file.Providers
		s.reloadWith(file)
	default:
		s.reloadWith(s.file)
	}
}

// failOverUnheard writes again before anyone has noticed, so that counters and versions repeat.
func (s *scenario) failOverUnheard() {
	s.takeCopyAs(false)
	standby := len(s.copies) - 1
	s.loseSomething()
	s.connectVerifier(false)
	s.goBackTo(standby)
	for range pick(s, "changes", 1, 2, 3) {
		if name := pick(s, "user", modelUsers...); s.Users[name] != nil {
			s.changeUserByCommand(name)
		}
	}
	s.connectVerifier(true)
}

func (s *scenario) restartVerifier() {
	s.say("restart the verifier")
	s.sync()
	s.startVerifier()
}

// wait passes the end of one lifetime or another.
func (s *scenario) wait() {
	s.waitFor(pick(s, "time", 11*time.Second, 61*time.Second, 11*time.Minute, 31*time.Second, 16*time.Minute, 6*time.Minute, 61*time.Minute, 7*time.Hour))
}

func (s *scenario) waitFor(span time.Duration) {
	s.say("wait %v", span)
	s.engines[0].Advance(span)
}
