package forwardauth_test

import (
	"context"
	"encoding/csv"
	"fmt"
	"strings"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// importUsers imports a row for each local user. Those who exist stay as they are,
// whatever their rows say, and one bad row keeps out all.
func (s *scenario) importUsers() {
	if gone := pick(s, "user", localUsers...); s.Users[gone] != nil && !s.oneIn(4, "all exist") {
		s.remove(adminRecord{section: "users", noun: "user", name: gone}, false)
		s.dropUser(gone)
	}
	rows := [][]string{{"name", "groups", "orgs", "roles", "password_hash"}}
	teams := map[string][]string{}
	changes := map[string]forwardauth.UserChange{}
	for _, name := range localUsers {
		teams[name], changes[name] = s.drawUser(false)
		change := changes[name]
		rows = append(rows, []string{name, strings.Join(change.Groups, ","), strings.Join(change.Orgs, ","), strings.Join(change.Roles, ","), ForeignHash})
	}
	flawed := s.oneIn(5, "flawed")
	dryRun := s.oneIn(5, "dry run")
	if flawed {
		rows = append(rows, []string{"newcomer", "", "", "no-such-role", ""})
	}
	var file strings.Builder
	if err := csv.NewWriter(&file).WriteAll(rows); err != nil {
		s.fail("%v", err)
	}
	s.say("import %q; dry run: %t", file.String(), dryRun)
	if accepted := s.sendImport(file.String(), dryRun); accepted == flawed {
		s.fail("the import: accepted is %t, and the model says %t", accepted, !flawed)
	}
	if flawed || dryRun {
		return
	}
	var added []string
	for _, name := range localUsers {
		if s.Users[name] == nil {
			s.Users[name] = &modelUser{ID: s.nextID()}
			added = append(added, name)
			s.applyUser(name, teams[name], changes[name])
		}
	}
	for _, name := range added {
		s.signInAs(name) // with the imported hash
		s.giveCheapPassword(name)
	}
}

func (s *scenario) sendImport(file string, dryRun bool) (accepted bool) {
	s.command(func(ctx context.Context, admin *forwardauth.Admin) error {
		_, err := admin.ImportUsers(ctx, strings.NewReader(file), dryRun)
		accepted = err == nil
		return nil
	})
	return accepted
}

// importSwitchedOff imports someone whom the list says is switched off, under a heading of another product.
func (s *scenario) importSwitchedOff() {
	name := pick(s, "user", localUsers...)
	if s.Users[name] != nil {
		s.removeUserNamed(name)
	}
	heading, cell, _ := strings.Cut(pick(s, "status", "accountEnabled=False", "Status=DEPROVISIONED"), "=")
	file := fmt.Sprintf("name,%s\n%s,%s\n", heading, name, cell)
	s.say("import %q", file)
	Equal(s.tb, "the import being accepted", s.sendImport(file, false), true)
	s.Users[name] = &modelUser{ID: s.nextID(), Disabled: true}
	s.giveCheapPassword(name)
	s.signInAs(name)
}
