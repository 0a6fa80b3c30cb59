package ldap

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/internal/ldaptest"
)

func TestTLS(t *testing.T) {
	s := slapd(t, "security tls=1")
	s.AddUser("sam", secret)
	clientOf(t, s.Server, config.Directory{URL: s.URL}).refuses("sam", secret, connector.ErrUnavailable, "demands TLS")
	for _, settings := range []config.Directory{{URL: s.SecureURL}, {URL: s.URL, StartTLS: true}} {
		clientOf(t, s.Server, settings).admits("sam")
		binds := s.Binds(ldaptest.BindDN)
		clientOf(t, &ldaptest.Server{}, settings).refuses("sam", secret, connector.ErrUnavailable, "unknown authority")
		settings.URL = strings.Replace(settings.URL, "127.0.0.1", "localhost", 1)
		clientOf(t, s.Server, settings).refuses("sam", secret, connector.ErrUnavailable, "certificate is not valid")
		same(t, "binds at a server that is not trusted", s.Binds(ldaptest.BindDN), binds)
	}
}

func TestSettingsThatDoNotFitAreAnOutage(t *testing.T) {
	const blind = "uid=blind," + ldaptest.People
	s := slapd(t, "access to * by dn.exact="+blind+" search by * break")
	s.AddUser("sam", secret)
	s.AddUser("blind", ldaptest.BindPassword)
	elsewhere := "ou=elsewhere," + ldaptest.BaseDN
	s.Apply(ldaptest.Record(elsewhere, "objectClass", "referral", "objectClass", "extensibleObject", "ref", s.URL+"/"+ldaptest.People))
	id := clientOf(t, s.Server, config.Directory{}).admits("sam").ID // not found twice, by way of the referral
	for words, settings := range map[string]config.Directory{
		`refuses "bind_dn"`:   {BindPassword: "outdated"},
		"it is not there":     {BaseDN: "ou=gone," + ldaptest.BaseDN},
		"ou=teams":            {GroupBaseDN: "ou=teams," + ldaptest.BaseDN},
		"follows no referral": {BaseDN: elsewhere},
		"sees nothing":        {BindDN: blind},
	} {
		_, err := clientOf(t, s.Server, settings).Lookup(t.Context(), id)
		if !errors.Is(err, connector.ErrUnavailable) || isAnswer(err) || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "outdated") {
			t.Errorf("%s: %v", words, err)
		}
	}
}

func TestAnOutageAndARestart(t *testing.T) {
	s := slapd(t)
	s.AddUser("sam", secret)
	c := clientOf(t, s.Server, config.Directory{})
	sam := c.admits("sam")
	s.Stop()
	s.Start()
	c.rechecks(sam.ID, nil) // though the idle connection is dead
	s.Stop()
	c.rechecks(sam.ID, connector.ErrUnavailable)
	if _, err := c.Authenticate(t.Context(), sam, secret); !errors.Is(err, connector.ErrUnavailable) {
		t.Errorf("a bind in an outage: %v", err)
	}
	s.Start()
	c.admits("sam")
}

func TestTheFallbackIsForFailuresOnly(t *testing.T) {
	first := slapd(t)
	second := ldaptest.Slapd(t)
	first.AddUser("sam", "the newer password")
	sam := second.AddUser("sam", secret)
	second.AddUser("removed", secret)
	c := clientOf(t, first.Server, config.Directory{URL: first.URL, FallbackURL: second.URL})
	c.refuses("sam", secret, connector.ErrWrongPassword)
	c.refuses("removed", secret, connector.ErrUnknownUser)
	same(t, "binds at the second", second.Binds(sam)+second.Binds(ldaptest.BindDN), 0)
	first.Stop()
	c.admits("sam")
	first.Start()
	c.refuses("removed", secret, connector.ErrUnknownUser)
}

func TestAServerThatHangsIsGivenARest(t *testing.T) {
	first := slapd(t)
	second := ldaptest.Slapd(t)
	first.AddUser("kim", secret)
	second.AddUser("sam", secret)
	c := clientOf(t, first.Server, config.Directory{URL: first.URL, FallbackURL: second.URL, Timeout: config.Duration(2 * time.Second)})
	c.admits("kim")
	first.Freeze()
	c.admits("sam")
	c.servers[0].backoffUntil = time.Now().Add(time.Hour) // however slow the restart
	first.Stop()
	first.Start()
	c.refuses("kim", secret, connector.ErrUnknownUser) // the second still answers
	c.servers[0].backoffUntil = time.Time{}
	c.admits("kim")
}

func TestACrowdSharesFewConnections(t *testing.T) {
	s := slapd(t)
	s.AddUser("sam", secret)
	c := clientOf(t, s.Server, config.Directory{URL: s.URL})
	var all sync.WaitGroup
	for range 100 {
		all.Go(func() {
			if _, err := c.login("sam", secret); err != nil {
				t.Error(err)
			}
			c.refuses("sam", "wrong", connector.ErrWrongPassword)
		})
	}
	all.Wait()
	if opened := s.Binds(ldaptest.BindDN); opened > maxCalls {
		t.Errorf("the service account connected %d times", opened)
	}
}

// listen serves each connection with a function, and returns the address.
func listen(t *testing.T, serve func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				serve(conn)
				_ = conn.Close()
			}()
		}
	}()
	return listener.Addr().String()
}

func silent(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }

// answering replies to the first request, and keeps what comes after it.
func answering(reply []byte, later chan<- []byte) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 4096))
		_, _ = conn.Write(reply)
		rest, _ := io.ReadAll(conn)
		later <- rest
	}
}

func TestEveryStepHasATimeOut(t *testing.T) {
	address := listen(t, silent)
	brief := config.Duration(50 * time.Millisecond)
	agreesToTLS := listen(t, answering([]byte("\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x00\x04\x00\x04\x00"), make(chan []byte, 1)))
	for _, settings := range []config.Directory{
		{URL: "ldap://" + address}, {URL: "ldaps://" + address}, {URL: "ldap://" + address, StartTLS: true}, {URL: "ldap://" + agreesToTLS, StartTLS: true},
	} {
		settings.Timeout = brief
		clientOf(t, &ldaptest.Server{}, settings).refuses("sam", secret, connector.ErrUnavailable)
	}
}

func TestARefusedStartTLSIsNotFollowedByPlainText(t *testing.T) {
	later := make(chan []byte, 1)
	address := listen(t, answering([]byte("\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x02\x04\x00\x04\x00"), later))
	clientOf(t, &ldaptest.Server{}, config.Directory{URL: "ldap://" + address, StartTLS: true}).refuses("sam", secret, connector.ErrUnavailable, "StartTLS")
	same(t, "sent afterwards", string(<-later), "")
}

func TestAnAnswerIsBounded(t *testing.T) {
	huge := append([]byte("\x04\x84\x02\x00\x00\x00"), make([]byte, maxResponseBytes+1)...)
	address := listen(t, answering(huge, make(chan []byte, 1)))
	clientOf(t, &ldaptest.Server{}, config.Directory{URL: "ldap://" + address}).refuses("sam", secret, connector.ErrUnavailable, "larger than 16 MiB")
}

func TestAVisitorWhoLeavesGivesNoServerARest(t *testing.T) {
	t.Parallel()
	c := clientOf(t, &ldaptest.Server{}, config.Directory{URL: "ldap://" + listen(t, silent)})
	ctx, cancel := context.WithTimeout(t.Context(), slowFailure+50*time.Millisecond)
	defer cancel()
	if _, err := c.Find(ctx, "sam"); !errors.Is(err, connector.ErrUnavailable) || c.servers[0].checkBackoff() != nil {
		t.Errorf("got %v, and the server rests for %v", err, c.servers[0].checkBackoff())
	}
}

func TestAPasswordIsSentOnce(t *testing.T) {
	hangsUp := listen(t, func(conn net.Conn) { _, _ = conn.Read(make([]byte, 4096)) })
	second := listen(t, func(net.Conn) { t.Error("the second server was asked") })
	c := clientOf(t, &ldaptest.Server{}, config.Directory{URL: "ldap://" + hangsUp, FallbackURL: "ldap://" + second})
	if _, err := c.Authenticate(t.Context(), &directoryUser{DN: "uid=sam"}, secret); !errors.Is(err, connector.ErrUnavailable) {
		t.Error(err)
	}
}
