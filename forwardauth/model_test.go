package forwardauth_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// TestModel takes random steps against two engines on one store and a following
// verifier. After each, it tries every credential everywhere, and compares the
// answers with a model of the docs.
//
//	model_records_test.go       the model: what is stored, and what a change does to it
//	model_verdicts_test.go      the model: whom a credential stands for, and who may pass
//	model_kinds_test.go         the kinds of rule and of credential, and the test that none is missing
//	model_installation_test.go  the real engines, store and verifier
//	model_steps_*_test.go       the steps, each of which changes both
//	model_probes_test.go        the comparison
//
// Each of the other files has the model and the steps of one feature.

var modelDuration = flag.Duration("model", 0, "run TestModel for this long, from random seeds")

type modelStep = func(*scenario)

// modelSteps lists the steps by kind. One that is listed twice comes twice as often.
var modelSteps = map[string][]modelStep{
	"users": {
		(*scenario).saveUser, (*scenario).saveUser, (*scenario).removeUser,
		(*scenario).renameUser, (*scenario).importUsers, (*scenario).importSwitchedOff, (*scenario).shutOut,
	},
	"teams": {(*scenario).saveTeam, (*scenario).changeMember, (*scenario).removeTeam},
	"roles": {(*scenario).saveRole, (*scenario).removeRole, (*scenario).settleFormerHolders, (*scenario).narrowRole},
	"sites": {(*scenario).saveSite, (*scenario).saveSite, (*scenario).removeSite, (*scenario).requestAccess},
	"apps":  {(*scenario).saveApp, (*scenario).removeApp, (*scenario).replaceSecret},
	"logins": {
		(*scenario).signIn, (*scenario).stepUpAfterCodes, (*scenario).signOut,
		(*scenario).stepUp, (*scenario).removeFactor, (*scenario).replaceAuthenticator,
	},
	"tokens": {(*scenario).makeCredential, (*scenario).makeCredential, (*scenario).issueAPIToken, (*scenario).changeAPIToken},
	"grants": {
		(*scenario).redeemLater, (*scenario).grant, (*scenario).redeemAny,
		(*scenario).useEachGrant, (*scenario).revokeGrant,
	},
	"offline": {(*scenario).goOffline, (*scenario).goOffline, (*scenario).changeOffline},
	"scopes":  {(*scenario).useRuledScope, (*scenario).changeScopeRules},
	"devices": {(*scenario).signDeviceIn, (*scenario).signDeviceIn, (*scenario).denyDevice},
	"scim": {
		(*scenario).switchOffAndOn, (*scenario).provisionBeforeLogin, (*scenario).removeLoginMember,
		(*scenario).removeMemberKnownByID, (*scenario).recreateGroup, (*scenario).recreateDeniedPerson,
		(*scenario).replacePerson,
	},
	"passkeys":     {(*scenario).usePasskey, (*scenario).losePasskey},
	"certificates": {(*scenario).issueCertificate, (*scenario).certifyEmail},
	"mcp":          {(*scenario).connectMCP, (*scenario).switchMCPOffAndOn, (*scenario).connectMCPUnderWildcard},
	"links":        {(*scenario).resetPassword, (*scenario).outdateReset, (*scenario).handOutPasswordLink, (*scenario).useAnyLink},
	"invitations": {
		(*scenario).inviteWithPassword, (*scenario).inviteWithPasskey, (*scenario).endInvitations,
		(*scenario).claimAfterWithdrawnInvitation, (*scenario).acceptInvitationAtProvider,
	},
	"emails":   {(*scenario).changeEmail, (*scenario).chooseOwnEmail, (*scenario).moveLinkedAddress},
	"reloads":  {(*scenario).reload},
	"recovery": {(*scenario).goBack, (*scenario).takeCopy, (*scenario).failOverUnheard, (*scenario).restartVerifier},
	"time":     {(*scenario).wait},
	"ends": {
		(*scenario).joinForAWhile, (*scenario).holdRoleForAWhile, (*scenario).connectMCPForAWhile,
		(*scenario).administerForAWhile,
	},
	"providers": {
		(*scenario).signInAtEachProvider, (*scenario).changeProvider, (*scenario).removeProviderAndReturn,
		(*scenario).removeProviderOfPasswordUser, (*scenario).changePrefix, (*scenario).appendGroup,
		(*scenario).sendGroupsAsText,
	},
	"rechecks": {
		(*scenario).recheckWithNewProfile, (*scenario).recheckSomeoneWhoLeft, (*scenario).narrowAllowBeforeRecheck,
		(*scenario).narrowAllowBeforeLogin,
	},
	"denials": {(*scenario).renameDeniedPerson, (*scenario).returnByEmail},
}

// modelShares is how many parts the steps are divided into. A run begins with one share of
// the steps, in random order, and goes on with any steps.
const modelShares = 8

// modelSeeds are those of an ordinary test run. Each draws another share.
var modelSeeds = []int{1, 2, 3, 4, 7, 9, 10, 30}

func TestModel(t *testing.T) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	setDefault := func(name string, value any) {
		if !given[name] {
			Must(t, flag.Lookup(name).Value.Set(fmt.Sprint(value)))
		}
	}
	setDefault("rapid.checks", 1)
	setDefault("rapid.steps", 10)
	setDefault("rapid.nofailfile", true)

	tally := map[string]int{}
	run := func(t *testing.T) {
		rapid.Check(t, func(random *rapid.T) { runScenario(t, random, tally) })
	}
	switch {
	case given["rapid.seed"]:
		run(t)
	case *modelDuration > 0:
		setDefault("rapid.seed", 0) // which has rapid choose one
		setDefault("rapid.shrinktime", 2*time.Minute)
		began := time.Now()
		for time.Since(began) < *modelDuration {
			run(t)
		}
	default:
		for _, seed := range modelSeeds {
			setDefault("rapid.seed", seed)
			run(t)
		}
		expectFullCoverage(t, tally)
	}
	for _, name := range sortedKeys(tally) {
		t.Logf("%9d %s", tally[name], name)
	}
}

func runScenario(t *testing.T, random *rapid.T, tally map[string]int) {
	// This draw comes first, so that a seed keeps its share when the steps change.
	share := rapid.IntRange(0, modelShares-1).Draw(random, "share")
	var opening []modelStep
	for i, step := range allSteps() {
		if i%modelShares == share {
			opening = append(opening, step)
		}
	}
	s := newScenario(t, random, tally)
	for len(opening) > 0 {
		i := rapid.IntRange(0, len(opening)-1).Draw(random, "opening step")
		s.take(opening[i])
		opening = slices.Delete(opening, i, i+1)
	}

	actions := map[string]func(*rapid.T){}
	for kind, steps := range modelSteps {
		actions[kind] = func(*rapid.T) { s.take(pick(s, "step", steps...)) }
	}
	// Most faults need several steps of one kind, so each run favours one.
	focus := pick(s, "focus", sortedKeys(modelSteps)...)
	for i := range 5 {
		actions[fmt.Sprint(focus, " ", i)] = actions[focus]
	}
	random.Repeat(actions)
}

func allSteps() []modelStep {
	var all []modelStep
	for _, kind := range sortedKeys(modelSteps) {
		all = append(all, modelSteps[kind]...)
	}
	return all
}

func stepName(step modelStep) string {
	qualified := runtime.FuncForPC(reflect.ValueOf(step).Pointer()).Name()
	return "step " + qualified[strings.LastIndex(qualified, ".")+1:]
}

func (s *scenario) take(step modelStep) {
	s.tally[stepName(step)]++
	s.say("--- %s", stepName(step))
	step(s)
	s.sweep()
	s.probeAll()
}

// expectFullCoverage fails if the fixed seeds have left a part of the model untried.
func expectFullCoverage(t *testing.T, tally map[string]int) {
	wanted := []string{dryRunTally}
	for _, step := range allSteps() {
		wanted = append(wanted, stepName(step))
	}
	for kind := range modelProbes {
		wanted = append(wanted, string(kind)+": passed false")
	}
	for _, kinds := range modelCredentialKinds {
		for _, kind := range kinds {
			wanted = append(wanted, string(kind)+": passed true")
		}
	}
	for _, provider := range modelProviders {
		wanted = append(wanted, "login at "+provider+": passed true")
	}
	for kind := range modelRuleKinds {
		wanted = append(wanted, "rule "+kind+": matched")
	}
	for _, name := range unionOf(wanted) {
		if tally[name] == 0 {
			t.Errorf("no seed in modelSeeds reaches %q: add one that does", name)
		}
	}
}

// scenario is one random run: an installation, its model, and all that it has issued.
type scenario struct {
	*model
	*installation
	random      *rapid.T
	credentials []*credential
	copies      []storeCopy
	tabs        map[string]openTab // by the record's path
	serial      int                // never goes back with the store, so no id is used twice
	turn        int
	story       []string
	tally       map[string]int
}

// newScenario begins with some of everything, so that few steps are spent on getting there.
func newScenario(t *testing.T, random *rapid.T, tally map[string]int) *scenario {
	s := &scenario{model: newModel(), random: random, tabs: map[string]openTab{}, tally: tally}
	tally["runs"]++
	s.installation = install(scenarioTB{TB: t, s: s}, s.drawFile())
	s.readFile()
	s.appointOperator()
	s.saveRole()
	s.saveApp()
	for _, host := range storedHosts {
		s.saveSiteAt(host)
	}
	for _, name := range localUsers {
		s.saveUserNamed(name)
	}
	s.signIn()
	s.grant()
	s.probe()
	return s
}

func (s *scenario) nextID() int {
	s.serial++
	return s.serial
}

// say adds a line to the story that a failure tells.
func (s *scenario) say(format string, values ...any) {
	s.story = append(s.story, fmt.Sprintf(format, values...))
}

// fail keeps ids and secrets out of the failure itself: rapid shrinks only one that repeats to the letter.
func (s *scenario) fail(format string, values ...any) {
	s.random.Logf("What happened:\n  %s\n%s", strings.Join(s.story, "\n  "), fmt.Sprintf(format, values...))
	s.random.Fatal("Postern and the model differ")
}

// agree compares whether something worked with whether it should have, and returns that.
func (s *scenario) agree(what string, got *Answer, worked, should bool) bool {
	if worked != should || got.StatusCode >= 500 {
		s.fail("%s: worked is %t, and the model says %t\n%s: %d %s%s", what, worked, should, got.URL, got.StatusCode, got.Location(), got.Text())
	}
	return worked
}

func pick[T any](s *scenario, label string, choices ...T) T {
	return choices[rapid.IntRange(0, len(choices)-1).Draw(s.random, label)]
}

// oneIn shrinks towards false.
func (s *scenario) oneIn(n int, label string) bool {
	return rapid.IntRange(1, n).Draw(s.random, label) == n
}

// some returns about half of the choices, and never nil.
func (s *scenario) some(label string, choices ...string) []string {
	return slices.DeleteFunc(append([]string{}, choices...), func(choice string) bool { return !rapid.Bool().Draw(s.random, label+" "+choice) })
}

func sortedKeys[K int | string, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }

// keysWhere is sorted, so that a seed always gives the same run.
func keysWhere[K int | string, V any](m map[K]V, wanted func(V) bool) []K {
	return slices.DeleteFunc(sortedKeys(m), func(key K) bool { return !wanted(m[key]) })
}

// scenarioTB has the harness fail, and clean up after, one scenario and not the whole test.
type scenarioTB struct {
	testing.TB
	s *scenario
}

func (scenarioTB) Helper() {}

func (t scenarioTB) Cleanup(f func()) { t.s.random.Cleanup(f) }

func (t scenarioTB) Context() context.Context { return t.s.random.Context() }

func (t scenarioTB) Error(values ...any) { t.s.fail("%s", fmt.Sprint(values...)) }

func (t scenarioTB) Fatal(values ...any) { t.s.fail("%s", fmt.Sprint(values...)) }

func (t scenarioTB) Errorf(format string, values ...any) { t.s.fail(format, values...) }

func (t scenarioTB) Fatalf(format string, values ...any) { t.s.fail(format, values...) }

func (t scenarioTB) TempDir() string {
	dir, err := os.MkdirTemp("", "postern-model")
	Must(t, err)
	t.Cleanup(func() { Must(t, os.RemoveAll(dir)) })
	return dir
}
