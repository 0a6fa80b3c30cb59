package token

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"sort"
)

// maxProfile limits the size of a profile's JSON, which also limits how much a cookie can decompress to.
const maxProfile = 32 << 10

// Profile is what a domain cookie tells a verifier about a person.
type Profile struct {
	Name        string   `json:"n"`
	Email       string   `json:"e,omitempty"`
	Domain      string   `json:"d,omitempty"`
	DisplayName string   `json:"f,omitempty"`
	Former      []string `json:"x,omitempty"`
	Roles       []string `json:"r,omitempty"`
	Orgs        []string `json:"o,omitempty"`
	Groups      []string `json:"g,omitempty"`
	Version     int64    `json:"v"`
	// Partial marks that some roles, organisations or groups did not fit.
	Partial bool `json:"cut,omitempty"`
}

// truncated returns the profile with at most n entries in all its lists together.
func (p Profile) truncated(n int) Profile {
	for _, list := range []*[]string{&p.Former, &p.Roles, &p.Orgs, &p.Groups} {
		if len(*list) > n {
			*list = (*list)[:n]
			p.Partial = true
		}
		n -= len(*list)
	}
	return p
}

// Describes reports whether p, which was read from a cookie, says the same as a new cookie for current would. It
// ignores the order of the lists, and entries that did not fit into the cookie.
func (p Profile) Describes(current Profile) bool {
	// JSON encoding replaces invalid UTF-8, so encode the current profile as a cookie would before comparing.
	encoded, err := json.Marshal(current)
	if err != nil {
		return false
	}
	var expected Profile
	if err := json.Unmarshal(encoded, &expected); err != nil {
		return false
	}
	return p.Version == expected.Version &&
		p.Name == expected.Name &&
		p.Email == expected.Email &&
		p.Domain == expected.Domain &&
		p.DisplayName == expected.DisplayName &&
		p.listMatches(p.Former, expected.Former) &&
		p.listMatches(p.Roles, expected.Roles) &&
		p.listMatches(p.Orgs, expected.Orgs) &&
		p.listMatches(p.Groups, expected.Groups)
}

// listMatches compares one of p's lists with the expected names, which it sorts. A partial profile may hold a subset.
func (p Profile) listMatches(inCookie, expected []string) bool {
	if !p.Partial && len(inCookie) != len(expected) {
		return false
	}
	slices.Sort(expected)
	for _, name := range inCookie {
		if _, found := slices.BinarySearch(expected, name); !found {
			return false
		}
	}
	return true
}

// SignDomainCookie signs claims with as much of the profile as fits in limit
// bytes. Entries are dropped from the end.
func (r *Keyring) SignDomainCookie(claims SiteClaims, profile Profile, limit int) (string, error) {
	compressor, err := flate.NewWriter(nil, flate.BestCompression)
	if err != nil {
		return "", err
	}
	sign := func(n int) (string, error) {
		if err := claims.setProfile(profile.truncated(n), compressor); err != nil {
			return "", err
		}
		signed, err := r.Sign(Site, ES256, &claims)
		if err != nil {
			return "", err
		}
		if len(signed) > limit {
			return "", errors.New("the name and email alone overfill a cookie")
		}
		return signed, nil
	}
	total := len(profile.Former) + len(profile.Roles) + len(profile.Orgs) + len(profile.Groups)
	if signed, err := sign(total); err == nil {
		return signed, nil
	}
	tooMany := sort.Search(total, func(n int) bool {
		_, err := sign(n)
		return err != nil
	})
	return sign(max(tooMany-1, 0))
}

// setProfile stores the profile in the claims, compressed if that is shorter.
func (c *SiteClaims) setProfile(profile Profile, compressor *flate.Writer) error {
	plain, err := json.Marshal(profile)
	if err != nil {
		return err
	}
	if len(plain) > maxProfile {
		return errors.New("the profile is too large")
	}
	var packed bytes.Buffer
	compressor.Reset(&packed)
	if _, err := compressor.Write(plain); err != nil {
		return err
	}
	if err := compressor.Close(); err != nil {
		return err
	}
	c.Profile = nil
	c.Compressed = encoding.EncodeToString(packed.Bytes())
	if len(c.Compressed) >= len(plain) {
		c.Profile = &profile
		c.Compressed = ""
	}
	return nil
}

// ReadProfile returns the profile of verified claims.
func (c *SiteClaims) ReadProfile() (*Profile, error) {
	if c.Profile != nil {
		return c.Profile, nil
	}
	packed, err := encoding.DecodeString(c.Compressed)
	if err != nil {
		return nil, ErrInvalid
	}
	var profile Profile
	decompressed := io.LimitReader(flate.NewReader(bytes.NewReader(packed)), maxProfile)
	if err := json.NewDecoder(decompressed).Decode(&profile); err != nil {
		return nil, ErrInvalid
	}
	return &profile, nil
}
