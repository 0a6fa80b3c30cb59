package password

import (
	"encoding/base64"
	"strings"
	"testing"
)

// typed changes under NFKC, to normalised.
const typed, normalised = "pässword ﬁ", "pässword fi"

// others holds hashes of typed, by what made them.
var others = map[string]string{
	"htpasswd":             "$apr1$Mb/gDGQG$qqsrBzDQr/XS1Dos3GUJU1",
	"htpasswd -B":          "$2y$05$/1Y8BaNIxTZl1FvQwFXziudvXIZOTMMmFWWWMLjU41NZKE6ahCPIK",
	"htpasswd -2":          "$5$1BOAdlQVXX.eqdT0$ije0B3Z/eTfH3/rJtnKuGtqcrYL6WccN6EiR9LjTD/8",
	"htpasswd -5":          "$6$RlmSUOON5QH0X1Ye$DLou/gFhZUuQCWCwBxiIOXsUYnJXNpS2q0aZDZgKo1nZvVqpBoyLsNqVqI3BFbRRSS1rR3s9OTsCOyGLXzHDj.",
	"htpasswd -5 -r":       "$6$rounds=12000$q0VjU99NnC1d5tzE$tu5spHt/yfQq4IFNHILqfqSyLbMlMDRdw5za45CujKYtCe/4wd/uGvJNbMP5NJxuMZDPCQ4ecxSE8AORoXHKM.",
	"openssl passwd -1":    "$1$NTTi56yQ$J4Ag2.2UxauO1SFSjydjx.",
	"openssl passwd -apr1": "$apr1$7DkKelb1$LTyCKRzTmrvDK.VaNZXsP.",
	"openssl, labelled":    "{CRYPT}$5$ywnvZM70a0xxGGDD$qajat8f35p4lVzJmvm1QVHKjxK7WBfO0KdzFsKCfds.",
	"libxcrypt yescrypt":   "$y$j9T$F5Jx5fExrKuPp53xLKQ..1$ZWVf1A97vxs.lJqtJ4BM8W3BKFhA3KyGh7k./TTO7W6",
	"libxcrypt bcrypt":     "$2b$04$abcdefghijklmnopqrstuuFYh5mO0doQxjJZ5UR2yN2y0FnBTpgle",
	"libargon2 d":          "$argon2d$v=19$m=64,t=2,p=2$yCOv2UQ3DDmgRCSNKnogog$DlTIVLMvUynlcA8MjcIYgQ",
	"libargon2 i":          "$argon2i$v=19$m=64,t=2,p=2$bQPP6GJM1bQzwPwTIvhY2A$UGPTl1g15FEsXZr/8PbZjQ",
	"libargon2, labelled":  "{ARGON2}$argon2id$v=19$m=64,t=2,p=2$gEKTBxF0ruP7NHLOQeiK7Q$UmhC0CHWcRfz5YZawHR5GA",
	"libargon2, our cost":  "$argon2id$v=19$m=19456,t=2,p=1$5a18hZcZ3ZfM+6ecplRxkg$Vem3e6wRenBt7IvPapGPHZ8NhNarBPC0xvyOhkO/0Ig",
	"passlib scrypt":       "$scrypt$ln=6,r=8,p=1$OYcwppSytpZyDkEohVAKIQ$11Bpp5+WO4TGmaoWkz2NegttXrS/NtxnOYGnboh3nr4",
	"passlib PBKDF2 SHA-1": "$pbkdf2$1000$9f6fs3autZbynhMCQKiV8g$m9GwRv5834eV/0iS/aQJT2LvV1g",
	"passlib PBKDF2":       "$pbkdf2-sha256$1000$qdXa2xuj9B6DcO7dG4PwHg$rdGFp1IW2FAHaonBLYpzK3yO0VNcJnohhGvCJTekitQ",
	"passlib, labelled":    "{PBKDF2-SHA256}1000$MYYQYowRIgSglNIaA2BMKQ$5eGoZ0gSVOkN9SGZvjxbssQrKKzyy3QM1NtjyoUkqpU",
	"passlib bcrypt":       "$bcrypt-sha256$v=2,t=2b,r=4$.PxkHd9R7lUgfzFbYrUCD.$fteXtH7Q8DthSF4IKfhYZiu.rWmOvKe",
}

func imported(t *testing.T, hash string) string {
	t.Helper()
	stored, err := Import(hash)
	if err != nil || !IsImported(stored) {
		t.Fatalf("%s is stored as %q: %v", hash, stored, err)
	}
	return stored
}

func TestOthersHashesMatchTheirPasswordAlone(t *testing.T) {
	for maker, hash := range others {
		stored := imported(t, hash)
		if !matches(stored, typed) {
			t.Errorf("%s: the password is refused", maker)
		}
		for _, wrong := range []string{normalised, typed + "\x00", typed + "\x00" + typed, hash} {
			if matchesImported(stored, wrong) {
				t.Errorf("%s: %q is taken", maker, wrong)
			}
		}
		if _, readable := parse(stored); readable {
			t.Errorf("%s: a replica of format 1 would take the hash for its own", maker)
		}
		if again := imported(t, Export(stored)); again != stored {
			t.Errorf("%s: an export comes back as %s", maker, again)
		}
	}
	if matches(imported(t, "$apr1$jI4WdlwT$wrMgu8GDH8S4g4pGBLjaC1"), "") {
		t.Error("an empty password is taken")
	}
}

// Bcrypt reads 72 bytes, and some libraries refuse more.
func TestLongPasswords(t *testing.T) {
	for _, hash := range []string{"$2y$04$OpcRUS6HIiMpIliB2hBCN.S9DBfJ9G./rYDqEyZY5LFcGNVz0NB.u", "$apr1$sC2XGwJi$AhotIy9L6w5sJST7PrghE."} {
		if !matchesImported(imported(t, hash), strings.Repeat("long passphrase ", 6)) {
			t.Errorf("%s does not match", hash)
		}
	}
}

// These are the examples in Authelia's manual, at its default costs.
func TestAutheliasHashes(t *testing.T) {
	for hash, password := range map[string]string{
		"$argon2id$v=19$m=65536,t=3,p=4$Hjc8e7WYcBFcJmEDUOsS9A$ozM7RyZR1EyDR8cuyVpDDfmLrGPGFgo5E2NNqRumui4":                                   "password",
		"$pbkdf2-sha512$310000$c8p78n7pUMln0jzvd4aK4Q$JNRBzwAo0ek5qKn50cFzzvE9RXV88h1wJn5KGiHrD0YKtZaR/nCb2CJPOsKaPK0hjf.9yHxzQGZziziccp6Yng": "insecure_secret",
	} {
		if !matches(imported(t, hash), password) {
			t.Errorf("%s does not match", hash)
		}
	}
}

func TestCostsAreBounded(t *testing.T) {
	key := func(bytes int) string {
		return "$c2FsdHNhbHQ$" + base64.RawStdEncoding.EncodeToString(make([]byte, bytes))
	}
	text := func(length int) string { return "$" + strings.Repeat("a", length) }
	for _, c := range []struct{ before, most, over, after string }{
		{"$2y$", "14", "15", text(53)},
		{"$bcrypt-sha256$v=2,t=2b,r=", "14", "4,r=31", text(22) + text(31)},
		{"$argon2id$v=19$", "m=262144,t=4,p=16", "m=262145,t=1,p=1", key(32)},
		{"$argon2id$v=19$", "m=65536,t=16,p=4", "m=65536,t=17,p=4", key(32)},
		{"$argon2id$v=19$", "m=1024,t=64,p=1", "m=8,t=100000,p=1", key(32)},
		{"$argon2id$v=19$", "m=1024,t=1,p=16", "m=1024,t=1,p=17", key(32)},
		{"$argon2id$", "v=19$m=64,t=1,p=1", "m=4294967295$m=64,t=1,p=1", key(32)},
		{"$scrypt$", "ln=18,r=8,p=2", "ln=19,r=8,p=1", key(32)},
		{"$scrypt$", "ln=16,r=8,p=8", "ln=16,r=8,p=9", key(32)},
		{"$scrypt$", "ln=1,r=32,p=16", "ln=64,r=8,p=1", key(32)},
		{"$y$", "jDT", "jET", text(20) + text(42) + "."},
		{"$pbkdf2-sha512$", "2000000", "2000001", key(64)},
		{"$pbkdf2$", "500000", "500001", key(64)},
		{"$6$rounds=", "1000000", "1000001", text(16) + text(86)},
	} {
		imported(t, c.before+c.most+c.after)
		over := c.before + c.over + c.after
		if _, err := Import(over); err == nil || !strings.Contains(err.Error(), "costs too much") {
			t.Errorf("%s: %v", over, err)
		}
	}
}

// A hash may reach the store by another way than an import.
func TestBoundsHoldAtLogin(t *testing.T) {
	const (
		costly    = "$2y$15$4WX9GYtMfuGhgVU3ZpWsR.MP0shXdu3nEfORWnM6XR69.N/Fp6G5."
		longGuess = "$5$saltsalt$FTX7p08ueUjBynVy1s0s/c7oWaTWueYDJ6keMSUODF9"
	)
	if matches(ImportedPrefix+costly, typed) {
		t.Error("a hash over the bound was computed")
	}
	if matches(imported(t, longGuess), strings.Repeat("a", maxSHACryptGuess+1)) {
		t.Error("a guess over the bound was hashed")
	}
}

func TestBadHashesAreNamedAndNotRepeated(t *testing.T) {
	for hash, want := range map[string]string{
		"hunter2hunter2":                                              "not a hash of",
		"$plaintext$hunter2":                                          "not a hash of",
		"tqjXXH6GObQf6":                                               "DES crypt",
		"{SHA}EfatjsUqKYSrqv18O1FlA3hcIHI=":                           "SHA-1",
		"!" + others["htpasswd -5"]:                                   "not a hash of",
		ImportedPrefix + others["htpasswd"]:                           "not a hash of",
		"$1$a\x00$J4Ag2.2UxauO1SFSjydjx.":                             "not a hash of",
		others["htpasswd"][:30]:                                       "damaged",
		others["htpasswd -B"][:59]:                                    "damaged",
		others["htpasswd -5"][:60]:                                    "damaged",
		"$2y$03$" + strings.Repeat("a", 53):                           "damaged",
		"$argon2id$v=19$m=65536":                                      "damaged",
		"$argon2id$v=19$m=64,t=1,p=1$c2FsdA$AA":                       "damaged",
		"$pbkdf2$-1$c2FsdA$AAAAAAAAAAAAAAAAAAAAAAA":                   "damaged",
		strings.Replace(others["passlib scrypt"], "ln=6", "ln=-1", 1): "damaged",
	} {
		if _, err := Import(hash); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), hash) {
			t.Errorf("%q: %v", hash, err)
		}
	}
}

func TestOurOwnHashIsNotMarked(t *testing.T) {
	own, err := Hash(t.Context(), typed)
	if err != nil {
		t.Fatal(err)
	}
	if stored, err := Import(Export(own)); err != nil || stored != own || !matches(stored, normalised) {
		t.Errorf("%s comes back as %q: %v", own, stored, err)
	}
}

func TestAdoptingIsRepeatableForOneOwner(t *testing.T) {
	adopt := func(owner string) string {
		hash, err := Rehash(t.Context(), imported(t, "$apr1$ffwCGQBu$RZCbGm/od6L6Wwxtvnb2j/"), "abc", owner)
		if err != nil || !isNativeHash(hash) {
			t.Fatal(hash, err)
		}
		return hash
	}
	if first := adopt("1"); !matches(first, "abc") || first != adopt("1") || first == adopt("2") {
		t.Error("the hash must match, and be the same for one owner alone")
	}
}

func FuzzImport(f *testing.F) {
	for _, hash := range others {
		f.Add(hash)
	}
	f.Fuzz(func(t *testing.T, hash string) {
		stored, err := Import(hash)
		if err != nil {
			return
		}
		if again, err := Import(Export(stored)); err != nil || again != stored {
			t.Errorf("%q comes back as %q: %v", stored, again, err)
		}
		if matchesImported(stored, "not the password") {
			t.Errorf("%q takes any password", stored)
		}
	})
}
