package token

import (
	"bytes"
	"compress/flate"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

func newRing(t testing.TB) *Keyring {
	t.Helper()
	der, err := GenerateKey(ES256)
	key, parseErr := ParsePrivateKey(der)
	if err := errors.Join(err, parseErr); err != nil {
		t.Fatal(err)
	}
	key.Signs = true
	return &Keyring{Issuer: "https://login.example.com", Keys: []Key{key}}
}

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func siteClaims() SiteClaims {
	return SiteClaims{Standard: NewStandard("0b0e7a52-5a54-4e0c-9f43-3f0a4e6f7c11", ".example.com", noon, noon.Add(time.Hour)), Session: Random()}
}

func TestNoKindPassesAsAnother(t *testing.T) {
	ring := newRing(t)
	kinds := []Kind{Site, XToken, Access, ID, Logout, Revocations}
	for _, issued := range kinds {
		signed, err := ring.Sign(issued, ES256, new(siteClaims()))
		if err != nil {
			t.Fatal(err)
		}
		for _, wanted := range kinds {
			if err := ring.Verify(wanted, signed, noon, &Standard{}); (err == nil) != (issued == wanted) {
				t.Errorf("%s as %s: %v", issued, wanted, err)
			}
		}
	}
}

func TestDomainCookieSize(t *testing.T) {
	ring := newRing(t)
	groups := func(count int, name func(i int) string) (names []string) {
		for i := range count {
			names = append(names, name(i))
		}
		return names
	}
	for name, c := range map[string]struct {
		groups  []string
		most    int
		partial bool
	}{
		"ordinary":       {[]string{"staff", "ops"}, 600, false},
		"many but alike": {groups(152, func(i int) string { return fmt.Sprintf("cn=team-%03d,%s", i, strings.Repeat("ou=x,", 21)) }), 1900, false},
		"too many":       {groups(500, func(int) string { return Random() }), 1900, true},
		"huge when open": {groups(5000, func(int) string { return strings.Repeat("a", 500) }), 1900, true},
	} {
		profile := Profile{Name: "sam@example.com", Email: "sam@example.com", Domain: "example.com", DisplayName: "Sam Doe", Roles: []string{"reader"}, Groups: c.groups}
		signed, err := ring.SignDomainCookie(siteClaims(), profile, 1900)
		var claims SiteClaims
		if err := errors.Join(err, ring.Verify(Site, signed, noon, &claims)); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		got, err := claims.ReadProfile()
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		t.Logf("%s: %d bytes, %d groups", name, len(signed), len(got.Groups))
		if len(signed) > c.most || got.Partial != c.partial || got.Partial == (len(got.Groups) == len(c.groups)) ||
			len(got.Groups) == 0 || !slices.Equal(got.Groups, c.groups[:len(got.Groups)]) || len(got.Roles) != 1 {
			t.Errorf("%s: %d bytes, %d groups, partial %t", name, len(signed), len(got.Groups), got.Partial)
		}
	}
}

func TestDecompressionIsBounded(t *testing.T) {
	var packed bytes.Buffer
	compressor, _ := flate.NewWriter(&packed, flate.BestCompression)
	if _, err := fmt.Fprintf(compressor, `{"n":"%s"}`, strings.Repeat("a", maxProfile)); errors.Join(err, compressor.Close()) != nil {
		t.Fatal("cannot compress")
	}
	if _, err := (&SiteClaims{Compressed: encoding.EncodeToString(packed.Bytes())}).ReadProfile(); err == nil {
		t.Error("a profile beyond the limit was read")
	}
}

func TestVaultKeepsPurposesApart(t *testing.T) {
	vault, _ := NewVault("one secret")
	other, _ := NewVault("another secret")
	sealed, err := vault.Seal("a", "text")
	var opened string
	if err := errors.Join(err, vault.Open("a", sealed, &opened)); err != nil || opened != "text" {
		t.Fatalf("got %q, %v", opened, err)
	}
	if vault.Open("b", sealed, &opened) == nil || other.Open("a", sealed, &opened) == nil || vault.Open("a", sealed[:10], &opened) == nil {
		t.Error("a value opened for the wrong purpose, with the wrong key or cut short")
	}
	if mac := vault.MAC("a", "x"); mac == vault.MAC("b", "x") || mac == other.MAC("a", "x") {
		t.Error("a MAC ignores its purpose or its key")
	}
}

func FuzzSiteCookie(f *testing.F) {
	ring := newRing(f)
	genuine, err := ring.SignDomainCookie(siteClaims(), Profile{Name: "sam"}, 1900)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(0, 0, "")
	f.Add(len(genuine), 0, "\n")
	f.Add(40, 3, "AAA")
	f.Fuzz(func(t *testing.T, at, cut int, insert string) {
		if at < 0 || cut < 0 || at > len(genuine) || cut > len(genuine)-at {
			return
		}
		changed := genuine[:at] + insert + genuine[at+cut:]
		if err := ring.Verify(Site, changed, noon, &SiteClaims{}); (err == nil) != (changed == genuine) {
			t.Fatalf("%q: %v", changed, err)
		}
	})
}
