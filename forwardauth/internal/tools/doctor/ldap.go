package doctor

import (
	"context"
	"fmt"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/accounts/ldapdir"
)

// checkDirectory has a line for each server: a broken fallback is otherwise found on the day it is needed.
func checkDirectory(ctx context.Context, s *section, provider *connector.Provider) {
	authorities, err := provider.Authorities()
	if err != nil {
		s.add(fail, "directory", provider.Name+": "+sentence(err), `Check its "ca".`)
		return
	}
	client := ldapdir.New(provider.LDAP, authorities)
	defer client.Close()
	for _, report := range client.Probe(ctx) {
		judgeServer(s, provider.Name+" at "+report.Server.URL, report)
	}
}

func judgeServer(s *section, where string, report ldapdir.Report) {
	const attributes = `Check "attributes", and what "bind_dn" may read.`
	switch {
	case report.Err != nil:
		s.add(
			fail,
			"directory",
			where+": "+sentence(report.Err),
			`Check its settings under "ldap", and its "ca"; and that this machine may reach it.`,
		)
		return
	case report.People == 0 && report.Unusable != nil:
		s.add(fail, "directory", where+": "+sentence(report.Unusable), attributes)
		return
	case report.People == 0:
		s.add(
			warn,
			"directory",
			where+" answers, but shows nobody who could sign in.",
			`Check "base_dn" and "user_filter", and that "bind_dn" may read other people.`,
		)
	default:
		s.add(
			ok,
			"directory",
			fmt.Sprintf("%s is %s. In a sample of its people: %d could sign in, %d with an email, %d in a group. No person's password was tried.",
				where, report.Kind, report.People, report.WithEmail, report.WithGroups),
			"",
		)
	}
	if report.Unusable != nil {
		s.add(warn, "directory", where+": "+sentence(report.Unusable), attributes)
	}
	if report.People > 0 && report.WithGroups == 0 {
		s.add(warn, "directory", where+" shows no group for any of them.", `If there are groups, check "group_base_dn" and "group_filter".`)
	}
	if report.Server.Exposed() {
		s.add(warn, "directory", where+" is sent passwords in the clear.", `Use ldaps:// or "start_tls".`)
	}
}
