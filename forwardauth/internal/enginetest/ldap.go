package enginetest

import (
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"
	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth"
)

const (
	directoryBase = "dc=example,dc=com"
	readerDN      = "cn=postern," + directoryBase
	// DirectoryPassword is everyone's in a FakeDirectory.
	DirectoryPassword = "kept in the directory"
)

// Person is an entry of a FakeDirectory. Its groups are given as memberOf.
type Person struct {
	ID, Name, Email string
	Groups          []string
}

func (p *Person) dn() string { return "uid=" + p.Name + ",ou=people," + directoryBase }

// FakeDirectory speaks enough LDAP for tests that move the clock. Those in integration/ use slapd.
type FakeDirectory struct {
	address string

	mu       sync.Mutex
	people   []*Person
	down     bool
	binds    int // but for Postern's own
	requests int
}

func NewFakeDirectory(t testing.TB) *FakeDirectory {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { Must(t, listener.Close()) })
	d := &FakeDirectory{address: listener.Addr().String()}
	go func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				return
			}
			go d.serve(connection)
		}
	}()
	return d
}

// As adds the directory to a config, as a provider that admits anyone.
func (d *FakeDirectory) As(name string, tweaks ...func(*forwardauth.Provider)) Tweak {
	return func(c *forwardauth.Config) {
		provider := forwardauth.Provider{Name: name, Type: "ldap", Allow: []string{"anyone"}, LDAP: &forwardauth.Directory{
			URL: "ldap://" + d.address, BindDN: readerDN, BindPassword: DirectoryPassword, BaseDN: directoryBase,
		}}
		for _, change := range tweaks {
			change(&provider)
		}
		c.Providers = append(slices.Clone(c.Providers), provider)
	}
}

// Add makes a person, whose email is NAME@example.com. Change them within Set.
func (d *FakeDirectory) Add(name string, groups ...string) *Person {
	person := &Person{ID: uuid.NewString(), Name: name, Email: name + "@example.com", Groups: groups}
	d.Set(func() { d.people = append(d.people, person) })
	return person
}

func (d *FakeDirectory) Remove(person *Person) {
	d.Set(func() { d.people = slices.DeleteFunc(d.people, func(p *Person) bool { return p == person }) })
}

func (d *FakeDirectory) Set(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
}

// SetDown has it hang up on every request.
func (d *FakeDirectory) SetDown(down bool) { d.Set(func() { d.down = down }) }

// Binds counts the people's passwords that it has been sent.
func (d *FakeDirectory) Binds() (count int) {
	d.Set(func() { count = d.binds })
	return count
}

func (d *FakeDirectory) Requests() (count int) {
	d.Set(func() { count = d.requests })
	return count
}

func (d *FakeDirectory) serve(connection net.Conn) {
	defer func() { _ = connection.Close() }()
	for {
		request, err := ber.ReadPacket(connection)
		if err != nil {
			return
		}
		var answers []*ber.Packet
		d.Set(func() { answers = d.answer(request.Children[1]) })
		if answers == nil {
			return
		}
		for _, answer := range answers {
			_, _ = connection.Write(constructed(ber.ClassUniversal, ber.TagSequence, request.Children[0], answer).Bytes())
		}
	}
}

func (d *FakeDirectory) answer(request *ber.Packet) []*ber.Packet {
	d.requests++
	switch {
	case d.down:
	case request.Tag == ldap.ApplicationBindRequest:
		dn := request.Children[1].Data.String()
		code := ldap.LDAPResultInvalidCredentials
		if dn != readerDN {
			d.binds++
		}
		if _, exists := d.entries()[dn]; exists && request.Children[2].Data.String() == DirectoryPassword {
			code = ldap.LDAPResultSuccess
		}
		return []*ber.Packet{outcome(ldap.ApplicationBindResponse, code)}
	case request.Tag == ldap.ApplicationSearchRequest:
		return d.search(request.Children[0].Data.String(), request.Children[1].Value != int64(ldap.ScopeBaseObject), request.Children[6])
	}
	return nil
}

type attributes = map[string][]string

func (d *FakeDirectory) entries() map[string]attributes {
	all := map[string]attributes{
		"":            {"objectClass": {"top"}},
		directoryBase: {"objectClass": {"domain"}},
		readerDN:      {"objectClass": {"account"}},
	}
	for _, p := range d.people {
		entry := attributes{"objectClass": {"person", "inetOrgPerson"}, "entryUUID": {p.ID}, "uid": {p.Name}, "cn": {p.Name}}
		if p.Email != "" {
			entry["mail"] = []string{p.Email}
		}
		for _, group := range p.Groups {
			dn := "cn=" + group + ",ou=groups," + directoryBase
			all[dn] = attributes{"objectClass": {"groupOfNames"}, "cn": {group}, "member": append(all[dn]["member"], p.dn())}
			entry["memberOf"] = append(entry["memberOf"], dn)
		}
		all[p.dn()] = entry
	}
	return all
}

func (d *FakeDirectory) search(base string, below bool, filter *ber.Packet) (answers []*ber.Packet) {
	for dn, entry := range d.entries() {
		if (dn == base || below && strings.HasSuffix(dn, ","+base)) && matches(entry, filter) {
			list := constructed(ber.ClassUniversal, ber.TagSequence)
			for name, values := range entry {
				list.AppendChild(
					constructed(ber.ClassUniversal, ber.TagSequence, octets(name)[0], constructed(ber.ClassUniversal, ber.TagSet, octets(values...)...)),
				)
			}
			answers = append(answers, constructed(ber.ClassApplication, ldap.ApplicationSearchResultEntry, octets(dn)[0], list))
		}
	}
	return append(answers, outcome(ldap.ApplicationSearchResultDone, ldap.LDAPResultSuccess))
}

func matches(entry attributes, filter *ber.Packet) bool {
	valuesOf := func(wanted *ber.Packet) []string {
		for name, values := range entry {
			if strings.EqualFold(name, wanted.Data.String()) {
				return values
			}
		}
		return nil
	}
	switch filter.Tag {
	case ldap.FilterAnd:
		return !slices.ContainsFunc(filter.Children, func(part *ber.Packet) bool { return !matches(entry, part) })
	case ldap.FilterOr:
		return slices.ContainsFunc(filter.Children, func(part *ber.Packet) bool { return matches(entry, part) })
	case ldap.FilterNot:
		return !matches(entry, filter.Children[0])
	case ldap.FilterPresent:
		return valuesOf(filter) != nil
	case ldap.FilterEqualityMatch:
		return slices.ContainsFunc(
			valuesOf(filter.Children[0]),
			func(value string) bool { return strings.EqualFold(value, filter.Children[1].Data.String()) },
		)
	}
	return false
}

func constructed(class ber.Class, tag ber.Tag, children ...*ber.Packet) *ber.Packet {
	packet := ber.Encode(class, ber.TypeConstructed, tag, nil, "")
	for _, child := range children {
		packet.AppendChild(child)
	}
	return packet
}

func octets(texts ...string) (packets []*ber.Packet) {
	for _, text := range texts {
		packets = append(packets, ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, text, ""))
	}
	return packets
}

func outcome(tag ber.Tag, code int) *ber.Packet {
	return constructed(
		ber.ClassApplication,
		tag,
		append([]*ber.Packet{ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagEnumerated, code, "")}, octets("", "")...)...)
}

// AsPerson signs in with the password that directories keep, and returns the page at the end.
func (w *World) AsPerson(name string) *Answer {
	w.Helper()
	return w.Browser().Guess(name, DirectoryPassword).Follow()
}
