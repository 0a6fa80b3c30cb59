package token

import (
	"encoding/json"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// Payload is any struct that embeds [Standard].
type Payload interface {
	jwt.Claims
	standard() *Standard
}

// Standard holds the claims that every token has. Unlike jwt.RegisteredClaims, it encodes an empty subject, and its
// audience is a single string.
type Standard struct {
	Issuer   string `json:"iss"`
	Subject  string `json:"sub"`
	Audience string `json:"aud"`
	IssuedAt int64  `json:"iat"`
	Expires  int64  `json:"exp"`
}

// NewStandard returns the claims of a token issued now.
func NewStandard(subject, audience string, now, expires time.Time) Standard {
	return Standard{Subject: subject, Audience: audience, IssuedAt: now.Unix(), Expires: expires.Unix()}
}

func (s *Standard) standard() *Standard { return s }

// GetExpirationTime implements jwt.Claims.
func (s *Standard) GetExpirationTime() (*jwt.NumericDate, error) {
	return jwt.NewNumericDate(time.Unix(s.Expires, 0)), nil
}

// GetIssuedAt implements jwt.Claims.
func (s *Standard) GetIssuedAt() (*jwt.NumericDate, error) {
	return jwt.NewNumericDate(time.Unix(s.IssuedAt, 0)), nil
}

// GetNotBefore implements jwt.Claims. Tokens have no "nbf" claim, so a server whose clock is behind the issuer's still
// accepts them.
func (s *Standard) GetNotBefore() (*jwt.NumericDate, error) { return nil, nil }

// GetIssuer implements jwt.Claims.
func (s *Standard) GetIssuer() (string, error) { return s.Issuer, nil }

// GetSubject implements jwt.Claims.
func (s *Standard) GetSubject() (string, error) { return s.Subject, nil }

// GetAudience implements jwt.Claims.
func (s *Standard) GetAudience() (jwt.ClaimStrings, error) { return jwt.ClaimStrings{s.Audience}, nil }

// SiteClaims is a site cookie. Its audience is a host, or a cookie domain with
// a leading dot.
type SiteClaims struct {
	Standard
	Session      string `json:"sid"`
	SecondFactor bool   `json:"mfa,omitempty"`
	Network      string `json:"net,omitempty"` // set by session.bind_ip

	// A domain cookie carries the user's profile for verifiers, either as Profile or as Compressed.
	Profile    *Profile `json:"who,omitempty"`
	Compressed string   `json:"whz,omitempty"`
}

// XTokenClaims is the one-minute token of /api/login.
type XTokenClaims struct {
	Standard
	Grant string   `json:"gid"`
	ID    string   `json:"id"`
	Email string   `json:"email"`
	Roles []string `json:"roles"`
}

// AccessClaims is an OAuth access token (RFC 9068). ClientID names its app.
type AccessClaims struct {
	Standard
	// Audiences replaces Standard.Audience, because an access token can have several.
	Audiences Audiences `json:"aud"`
	ID        string    `json:"jti"`
	ClientID  string    `json:"client_id"`
	Scope     string    `json:"scope"`
	Grant     string    `json:"gid,omitempty"` // empty when the app acts for itself
	// SecretTag identifies the app's secret, so that replacing the secret invalidates the app's client credentials tokens.
	SecretTag string `json:"tag,omitempty"`
}

// Audiences is a string in JSON if there is one, and otherwise a list.
type Audiences []string

// MarshalJSON implements json.Marshaler.
func (a Audiences) MarshalJSON() ([]byte, error) {
	if len(a) == 1 {
		return json.Marshal(a[0])
	}
	return json.Marshal([]string(a))
}

// UnmarshalJSON implements json.Unmarshaler.
func (a *Audiences) UnmarshalJSON(data []byte) error {
	return (*jwt.ClaimStrings)(a).UnmarshalJSON(data)
}

// AssertionClaims tells an upstream application who made the request. Its audience is the host. Postern itself never
// accepts an assertion as a credential.
type AssertionClaims struct {
	Standard
	Username string   `json:"preferred_username"`
	Email    string   `json:"email"`
	Groups   []string `json:"groups"`
	Roles    []string `json:"roles"`
	// Incomplete marks that some groups or roles did not fit.
	Incomplete bool `json:"incomplete,omitempty"`
}

// RevocationClaims is one page of the revocation feed that verifiers poll. Its audience is the nonce that the verifier
// sent.
type RevocationClaims struct {
	Standard
	// Keys holds the valid public keys as PEM, with the current one first.
	Keys string `json:"keys"`
	// Epoch changes when a backup is restored, which invalidates the verifier's position in the feed.
	Epoch   string       `json:"epoch"`
	Revoked []Revocation `json:"revoked"`
	// Next is the position for the next request. More means that another page is available now.
	Next int64 `json:"next"`
	More bool  `json:"more"`

	// Mark identifies the point in the store's history at which this page was read. A login server that sends no mark does
	// not support cookie checks (see Verdict) either.
	Mark string `json:"mark,omitempty"`
	// Diverged means that the store's history does not contain the mark that the verifier sent. The verifier must discard
	// its state, and the list starts from the beginning.
	Diverged bool `json:"diverged,omitempty"`
	// Verdict replaces the list when the verifier asked for a cookie to be checked.
	Verdict *Verdict `json:"verdict,omitempty"`
}

// Verdict says whether all the claims of a domain cookie are still true.
type Verdict struct {
	Cookie string `json:"cookie"` // its hash
	Good   bool   `json:"good"`
}

// Revocation invalidates the cookies of one session, or a user's cookies whose profile is older than Version. The IDs
// are hashed, because the feed is public.
type Revocation struct {
	User    string `json:"u"`
	Session string `json:"s,omitempty"`
	Version int64  `json:"v,omitempty"`
	Until   int64  `json:"t"`
}

// MCPClaims is the access token of an MCP client. Its audience is the MCP server's URL.
type MCPClaims struct {
	Standard
	ID    string `json:"jti"`
	Grant string `json:"gid"`
}
