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

// maxProfile bounds a profile's JSON, and so its decompression.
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

// first returns the profile with only its first n roles, organisations and groups.
func (p Profile) first(n int) Profile {
	for _, list := range []*[]string{&p.Former, &p.Roles, &p.Orgs, &p.Groups} {
		if len(*list) > n {
			*list, p.Partial = (*list)[:n], true
		}
		n -= len(*list)
	}
	return p
}

// Describes reports whether a profile that was read from a cookie says what a new
// cookie would, apart from order and from what did not fit.
func (p Profile) Describes(current Profile) bool {
	// Bytes that are not UTF-8 do not come out of a cookie as they went in.
	var now Profile
	if plain, err := json.Marshal(current); err != nil || json.Unmarshal(plain, &now) != nil {
		return false
	}
	agree := func(carried, held []string) bool {
		slices.Sort(held)
		return (p.Partial || len(carried) == len(held)) && !slices.ContainsFunc(carried, func(name string) bool {
			_, found := slices.BinarySearch(held, name)
			return !found
		})
	}
	return p.Version == now.Version && p.Name == now.Name && p.Email == now.Email && p.Domain == now.Domain && p.DisplayName == now.DisplayName &&
		agree(p.Former, now.Former) && agree(p.Roles, now.Roles) && agree(p.Orgs, now.Orgs) &&
		agree(p.Groups, now.Groups)
}

// SignDomainCookie signs claims with as much of the profile as fits in limit
// bytes. Entries are dropped from the end.
func (r *Keyring) SignDomainCookie(claims SiteClaims, profile Profile, limit int) (string, error) {
	compressor, err := flate.NewWriter(nil, flate.BestCompression)
	if err != nil {
		return "", err
	}
	sign := func(n int) (string, error) {
		if err := claims.carry(profile.first(n), compressor); err != nil {
			return "", err
		}
		signed, err := r.Sign(Site, ES256, &claims)
		if err == nil && len(signed) > limit {
			return "", errors.New("the name and email alone overfill a cookie")
		}
		return signed, err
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

// carry stores the profile in whichever form is shorter.
func (c *SiteClaims) carry(profile Profile, compressor *flate.Writer) error {
	plain, err := json.Marshal(profile)
	if err != nil || len(plain) > maxProfile {
		return errors.Join(errors.New("the profile is too large"), err)
	}
	var packed bytes.Buffer
	compressor.Reset(&packed)
	_, err = compressor.Write(plain)
	if err := errors.Join(err, compressor.Close()); err != nil {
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
	if json.NewDecoder(io.LimitReader(flate.NewReader(bytes.NewReader(packed)), maxProfile)).Decode(&profile) != nil {
		return nil, ErrInvalid
	}
	return &profile, nil
}
