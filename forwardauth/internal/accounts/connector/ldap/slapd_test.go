package ldap

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/internal/ldaptest"
)

const secret = "Correct horse 1"

func slapd(t *testing.T, more ...string) *ldaptest.OpenLDAP {
	t.Helper()
	ldaptest.Need(t, "slapd")
	t.Parallel()
	return ldaptest.Slapd(t, more...)
}

// tester is a client that fails its test.
type tester struct {
	*directoryClient
	t *testing.T
}

// clientOf fills in the settings that a test leaves out.
func clientOf(t *testing.T, s *ldaptest.Server, d config.Directory) tester {
	t.Helper()
	d.URL, d.BaseDN, d.Timeout = cmp.Or(d.URL, s.SecureURL), cmp.Or(d.BaseDN, ldaptest.BaseDN), cmp.Or(d.Timeout, config.Duration(10*time.Second))
	d.BindDN, d.BindPassword = cmp.Or(d.BindDN, ldaptest.BindDN), cmp.Or(d.BindPassword, ldaptest.BindPassword)
	d.GroupBaseDN = cmp.Or(d.GroupBaseDN, d.BaseDN)
	authorities, err := (&config.Provider{CA: s.CA}).Authorities()
	if err != nil {
		t.Fatal(err)
	}
	c := newClient(&d, authorities)
	t.Cleanup(c.Close)
	return tester{directoryClient: c, t: t}
}

func (c tester) login(name, password string) (*directoryUser, error) {
	found, err := c.Find(c.t.Context(), name)
	if err != nil {
		return nil, err
	}
	return c.Authenticate(c.t.Context(), found, password)
}

func (c tester) admits(name string) *directoryUser {
	c.t.Helper()
	person, err := c.login(name, secret)
	if err != nil {
		c.t.Fatalf("%s: %v", name, err)
	}
	return person
}

func (c tester) refuses(name, password string, want error, words ...string) {
	c.t.Helper()
	person, err := c.login(name, password)
	if person != nil || !errors.Is(err, want) || !strings.Contains(err.Error(), strings.Join(words, "")) {
		c.t.Errorf("%q with %q: got %v and %v; want %v %q", name, password, person, err, want, words)
	}
}

func (c tester) rechecks(id string, want error) {
	c.t.Helper()
	if person, err := c.Lookup(c.t.Context(), id); !errors.Is(err, want) || (person == nil) != (want != nil) {
		c.t.Errorf("looking up %q: got %v and %v; want %v", id, person, err, want)
	}
}

func (c tester) inGroups(name, want string) {
	c.t.Helper()
	same(c.t, name+"'s groups", strings.Join(c.admits(name).Groups, "|"), want)
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v; want %v", what, got, want)
	}
}

func TestALoginAtTheDefaults(t *testing.T) {
	s := slapd(t)
	dn := s.AddUser("sam", secret)
	c := clientOf(t, s.Server, config.Directory{})
	sam := c.admits("sam")
	same(t, "profile", fmt.Sprint([]string{sam.DN, sam.Username, sam.Email, sam.DisplayName, sam.GivenName, sam.FamilyName}),
		fmt.Sprint([]string{dn, "sam", "sam@example.com", "sam Example", "sam", "Example"}))
	same(t, "length of the id", len(sam.ID), 36)
	for _, spelling := range []string{"SAM", " sam ", "Sam@Example.com", "ｓａｍ"} {
		same(t, "id of "+spelling, c.admits(spelling).ID, sam.ID)
	}
	c.refuses("sam", secret+" ", connector.ErrWrongPassword)
	c.refuses("nobody", secret, connector.ErrUnknownUser)
	c.refuses("postern", ldaptest.BindPassword, connector.ErrUnknownUser)
	same(t, "connections of the service account", s.Binds(ldaptest.BindDN), 1)

	c.servers[0].settings.BindDN = ""
	c.servers[0].settings.BindPassword = ""
	c.Close()
	c.admits("sam")
	same(t, "the same after an anonymous search", s.Binds(ldaptest.BindDN), 1)
}

func TestAnEmptyPasswordIsNeverSent(t *testing.T) {
	s := slapd(t)
	dn := s.AddUser("sam", secret)
	c := clientOf(t, s.Server, config.Directory{})
	for _, password := range []string{"", "\x00", secret + "\x00more"} {
		c.refuses("sam", password, connector.ErrWrongPassword)
	}
	same(t, "binds", s.Binds(dn), 0)
	c.refuses("sam", " ", connector.ErrWrongPassword)
	same(t, "binds", s.Binds(dn), 1)
	s.Set(dn, "userPassword")
	c.refuses("sam", secret, connector.ErrWrongPassword)
}

func TestNamesAreOnlyText(t *testing.T) {
	s := slapd(t)
	s.AddUser("sam", secret)
	for _, c := range []tester{
		clientOf(t, s.Server, config.Directory{}),
		clientOf(t, s.Server, config.Directory{UserFilter: "(&(objectClass=person)(uid={name}))"}),
	} {
		for _, name := range []string{"", " ", "*", "s*", "sam)(uid=*", "*)(|(uid=*", `\73am`, `sam\`, "sam\x00", "\xff", "{name}", "sam,ou=people", strings.Repeat("s", 400)} {
			c.refuses(name, secret, connector.ErrUnknownUser)
		}
	}
	c := clientOf(t, s.Server, config.Directory{})
	own := clientOf(t, s.Server, config.Directory{GroupFilter: "(|(member={dn})(description={username}))"})
	for _, name := range []string{"o'neil (ops)", "*", `a,ou=b+c\d`, "{dn}", "zoë"} {
		s.AddGroup("of "+name, s.AddUser(name, secret))
		c.inGroups(name, "of "+name)
		own.inGroups(name, "of "+name)
	}
}

func TestANameThatTwoAnswerToIsRefused(t *testing.T) {
	s := slapd(t)
	sam := s.AddUser("sam", secret)
	kim := s.AddUser("kim", secret)
	c := clientOf(t, s.Server, config.Directory{})
	s.Set(kim, "mail", "sam", "sam@example.com")
	same(t, "DN", c.admits("sam").DN, sam)
	c.refuses("sam@example.com", secret, connector.ErrAmbiguousUser)
	s.Set(kim, "uid", "kim", "sam")
	c.refuses("sam", secret, connector.ErrAmbiguousUser)
	s.Set(s.AddUser("lee", secret), "uid", "lee", "sam")
	c.refuses("sam", secret, connector.ErrAmbiguousUser)
	same(t, "binds", s.Binds(sam)+s.Binds(kim), 1)
}

func TestTheIDFollowsThePersonAndNotTheName(t *testing.T) {
	s := slapd(t)
	dn := s.AddUser("sam", secret)
	c := clientOf(t, s.Server, config.Directory{})
	before := c.admits("sam")
	renamed := s.Rename(dn, "uid=samantha")
	same(t, "id", c.admits("samantha").ID, before.ID)

	s.AddUser("sam", "the newcomer's")
	if newcomer, err := c.login("sam", "the newcomer's"); err != nil || newcomer.ID == before.ID {
		t.Errorf("the newcomer: %v, %v", newcomer, err)
	}
	if person, err := c.Authenticate(t.Context(), before, "the newcomer's"); !errors.Is(err, connector.ErrWrongPassword) {
		t.Errorf("a rename between finding and binding: %v, %v", person, err)
	}
	c.rechecks(before.ID, nil)
	s.Delete(renamed)
	for _, id := range []string{before.ID, "", "*", "no uuid"} {
		c.rechecks(id, connector.ErrUnknownUser)
	}
}

func TestWaysToDisableSomeone(t *testing.T) {
	s := slapd(t)
	c := clientOf(t, s.Server, config.Directory{})
	for i, one := range []struct {
		attribute, value string
		want             error
	}{
		{"pwdAccountLockedTime", "000001010000Z", connector.ErrAccountDisabled},
		{"pwdEndTime", "20200101000000Z", connector.ErrAccountDisabled},
		{"pwdEndTime", "29990101000000Z", nil},
		{"pwdStartTime", "29990101000000Z", connector.ErrAccountDisabled},
		{"pwdStartTime", "20200101000000Z", nil},
		{"shadowExpire", "1", connector.ErrAccountDisabled},
		{"shadowExpire", "99999", nil},
		{"shadowExpire", "-1", nil},
	} {
		name := fmt.Sprint("user", i)
		dn := s.AddUser(name, secret)
		id := c.admits(name).ID
		s.Set(dn, one.attribute, one.value)
		c.rechecks(id, one.want)
		if one.want != nil {
			c.refuses(name, secret, one.want)
			same(t, "binds", s.Binds(dn), 1)
		}
	}
}

func TestPasswordPolicies(t *testing.T) {
	s := slapd(t)
	s.Set(ldaptest.PolicyDN, "pwdMaxFailure", "2")
	s.Set(ldaptest.PolicyDN, "pwdMustChange", "TRUE")
	c := clientOf(t, s.Server, config.Directory{})

	s.AddUser("sam", secret)
	id := c.admits("sam").ID
	for _, guess := range []string{"one", "two", secret} {
		c.refuses("sam", guess, connector.ErrWrongPassword)
	}
	c.rechecks(id, nil) // a stranger's guesses sign nobody out

	s.Set(s.AddUser("kim", secret), "pwdReset", "TRUE")
	c.refuses("kim", "wrong", connector.ErrWrongPassword)
	c.refuses("kim", secret, connector.ErrPasswordExpired)
}

func TestOwnFiltersAndAttributes(t *testing.T) {
	s := slapd(t)
	sam := s.AddUser("sam", secret)
	s.AddUser("kim", secret)
	for _, filter := range []string{"(employeeType=staff)", "(&(employeeType=staff)(|(uid={name})(mail={name}@example.org)))"} {
		c := clientOf(t, s.Server, config.Directory{UserFilter: filter})
		s.Set(sam, "employeeType", "staff")
		id := c.admits("sam").ID
		c.rechecks(id, nil)
		c.refuses("kim", secret, connector.ErrUnknownUser)
		s.Set(sam, "employeeType", "former")
		c.rechecks(id, connector.ErrUnknownUser)
	}

	c := clientOf(t, s.Server, config.Directory{Attributes: config.LDAPAttributes{ID: "employeenumber", Username: "title", Email: "street", Name: "sn", GroupName: "ou"}})
	s.Set(sam, "title", "chief")
	c.refuses("chief", secret, connector.ErrUnusableEntry, "attributes.id")
	s.Set(sam, "employeeNumber", "E7")
	s.Set(sam, "street", "chief@example.org")
	s.Set(s.AddGroup("staff", sam), "ou", "everyone")
	chief := c.admits("chief")
	same(t, "profile", fmt.Sprint(chief.ID, " ", chief.Email, " ", chief.DisplayName, chief.Groups), "E7 chief@example.org Example[everyone]")
	c.rechecks("e7", connector.ErrUnknownUser)

	copier := s.AddUser("lee", secret)
	s.Set(copier, "title", "copier")
	s.Set(copier, "employeeNumber", "E7")
	c.refuses("copier", secret, connector.ErrAmbiguousUser)
}

func TestKindsOfGroup(t *testing.T) {
	s := slapd(t)
	sam := s.AddUser("sam", secret)
	kim := s.AddUser("kim", secret)
	staff := s.AddGroup("staff", s.AddGroup("ops", sam), ldaptest.GroupDN("all"))
	s.AddGroup("all", staff) // a cycle
	s.AddGroup("others", kim)
	s.AddPosixGroup("unix", 1000, "sam")
	s.AddPosixGroup("wheel", 1001, "root")
	s.Set(sam, "uid", "root", "sam")
	s.Apply(
		ldaptest.Record(ldaptest.GroupDN("unique"), "objectClass", "groupOfUniqueNames", "uniqueMember", sam),
		ldaptest.Record("cn=outside,"+ldaptest.BaseDN, "objectClass", "groupOfNames", "member", sam),
		ldaptest.Record("cn=no group,"+ldaptest.BaseDN, "objectClass", "device", "objectClass", "extensibleObject", "member", sam),
	)
	for want, settings := range map[string]config.Directory{
		"all|ops|outside|staff|unique|unix": {},
		"all|ops|staff|unique|unix":         {BaseDN: ldaptest.People, GroupBaseDN: ldaptest.Groups},
		"":                                  {BaseDN: ldaptest.People},
		"staff|unix":                        {GroupFilter: "(|(cn=staff)(cn=unix)(cn=others))"},
		"ops|outside":                       {GroupFilter: "(&(objectClass=groupOfNames)(member={dn}))"},
		"unix":                              {GroupFilter: "(memberUid={username})"},
	} {
		clientOf(t, s.Server, settings).inGroups("sam", want)
	}
}

func TestGroupsThatOnlyMemberOfTellsOf(t *testing.T) {
	s := slapd(t, "access to dn.children="+ldaptest.Groups+" by * none", "overlay memberof")
	s.AddGroup("hidden, and odd", s.AddUser("sam", secret))
	clientOf(t, s.Server, config.Directory{}).inGroups("sam", "hidden, and odd")
	clientOf(t, s.Server, config.Directory{GroupBaseDN: ldaptest.People}).inGroups("sam", "")
	clientOf(t, s.Server, config.Directory{GroupFilter: "(cn=other)"}).inGroups("sam", "")
}

func TestDynamicGroups(t *testing.T) {
	s := slapd(t, "overlay dynlist", "dynlist-attrset groupOfURLs memberURL member+memberOf")
	s.AddUser("sam", secret)
	s.AddUser("kim", secret)
	s.Apply(ldaptest.Record(ldaptest.GroupDN("sams"), "objectClass", "groupOfURLs", "memberURL", "ldap:///"+ldaptest.People+"??sub?(uid=sam)"))
	c := clientOf(t, s.Server, config.Directory{})
	c.inGroups("sam", "sams")
	c.inGroups("kim", "")
}

func addGroups(s *ldaptest.OpenLDAP, member string, from, to int) {
	var records []string
	for i := from; i < to; i++ {
		records = append(records, ldaptest.Record(ldaptest.GroupDN(fmt.Sprint("g", i)), "objectClass", "groupOfNames", "member", member))
	}
	s.Apply(records...)
}

func TestManyGroupsComeInPages(t *testing.T) {
	s := slapd(t, "sizelimit size.soft=300 size.hard=300 size.prtotal=unlimited")
	sam := s.AddUser("sam", secret)
	c := clientOf(t, s.Server, config.Directory{})
	addGroups(s, sam, 0, maxGroups)
	same(t, "groups", len(c.admits("sam").Groups), maxGroups)
	nested := s.AddGroup("one more", ldaptest.GroupDN("g7"))
	c.refuses("sam", secret, connector.ErrUnusableEntry, "more than 5000 groups")
	s.Set(nested, "member", sam)
	c.refuses("sam", secret, connector.ErrUnusableEntry, "more than 5000 groups")
}

func TestAListThatTheServerCutsIsRefused(t *testing.T) {
	s := slapd(t)
	addGroups(s, s.AddUser("sam", secret), 0, 501)
	clientOf(t, s.Server, config.Directory{}).refuses("sam", secret, connector.ErrUnusableEntry, "raise its size limit")
}

func TestTheDepthOfNesting(t *testing.T) {
	s := slapd(t)
	member := s.AddUser("sam", secret)
	for i := range maxNesting {
		member = s.AddGroup(fmt.Sprint("level", i), member)
	}
	c := clientOf(t, s.Server, config.Directory{})
	same(t, "groups", len(c.admits("sam").Groups), maxNesting)
	s.AddGroup("too deep", member)
	c.refuses("sam", secret, connector.ErrUnusableEntry, "nested")
}
