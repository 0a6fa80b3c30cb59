package ldap

import (
	"errors"
	"testing"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
)

func entryWith(pairs ...string) *goldap.Entry {
	attributes := map[string][]string{}
	for i := 0; i < len(pairs); i += 2 {
		attributes[pairs[i]] = append(attributes[pairs[i]], pairs[i+1])
	}
	return goldap.NewEntry("uid=sam", attributes)
}

func TestAServerSaysItsKind(t *testing.T) {
	same(t, "silent", kindOf(entryWith()), &standard)
	same(t, "lldap", kindOf(entryWith("vendorName", "LLDAP", "defaultNamingContext", "dc=example,dc=com")), &lldap)
	same(t, "Windows", kindOf(entryWith("supportedCapabilities", "1.2.840.113556.1.4.1670", "supportedCapabilities", "1.2.840.113556.1.4.800")), &activeDirectory)
}

func TestTheMomentOfExpiry(t *testing.T) {
	moment := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for entry, k := range map[*goldap.Entry]kind{
		entryWith("userAccountControl", "512", "accountExpires", "135379296000000000"): activeDirectory,
		entryWith("shadowExpire", "21915"):                                             standard,
		entryWith("pwdEndTime", "20300101000000.0Z"):                                   standard,
		entryWith("pwdEndTime", "203001010200+0200"):                                   standard,
	} {
		before, errBefore := k.isDisabled(entry, moment.Add(-time.Second))
		after, errAfter := k.isDisabled(entry, moment)
		if before || !after || errBefore != nil || errAfter != nil {
			t.Errorf("%v: disabled before: %v, %v; and after: %v, %v", entry.Attributes[0], before, errBefore, after, errAfter)
		}
	}
}

func TestAStateThatCannotBeReadIsNotEnabled(t *testing.T) {
	for entry, k := range map[*goldap.Entry]kind{entryWith("accountExpires", "0"): activeDirectory, entryWith("pwdEndTime", "soon"): standard} {
		if _, err := k.isDisabled(entry, time.Now()); !errors.Is(err, connector.ErrUnusableEntry) {
			t.Errorf("%s: %v", k.label, err)
		}
	}
	disabled, _ := standard.isDisabled(entryWith("nsaccountlock", "TRUE"), time.Now())
	same(t, "locked as 389 Directory Server does it", disabled, true)
}

func FuzzGUID(f *testing.F) {
	f.Add("\x33\x22\x11\x00\x55\x44\x77\x66\x88\x99\xaa\xbb\xcc\xdd\xee\xff")
	f.Add("00112233-4455-6677-8899-aabbccddeeff")
	f.Fuzz(func(t *testing.T, value string) {
		if text := guidText(value); text != "" {
			same(t, "stored again", storedGUID(text), value)
		}
		if stored := storedGUID(value); stored != "" {
			same(t, "bytes", len(stored), 16)
		}
	})
}

// FuzzFilter holds that whatever is typed stays one value of one equality.
func FuzzFilter(f *testing.F) {
	for _, seed := range []string{"sam", "*", ")(uid=*", `\2a`, "{dn}", "\x00\xff", "zoë"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, filter := range []string{equal("uid", value), fill("(uid={name})", "{name}", value, "{dn}", "other")} {
			packet, err := goldap.CompileFilter(filter)
			if err != nil || packet.Tag != goldap.FilterEqualityMatch || packet.Children[1].Data.String() != value {
				t.Errorf("%q became %s: %v", value, filter, err)
			}
		}
	})
}
