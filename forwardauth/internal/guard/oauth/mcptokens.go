package oauth

import (
	"context"
	"errors"
	"net/netip"
	"net/url"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// authenticateMCPClient returns the owner of the code or token that an MCP client presents.
// The client ID alone is not enough, because it does not say which site the access is for.
//
// If the client presents nothing that was issued to it, the result is the zero value and
// no error. Each endpoint then responds as it does to any unknown code or token.
func (s *Server) authenticateMCPClient(ctx context.Context, r Request) (store.Client, error) {
	err := s.validateMCPClientID(r.ClientID)
	if refused := refusal.As(err); refused != nil {
		// RFC 6749 allows no quotation marks in an error description.
		return store.Client{}, invalidClient(strings.ReplaceAll(refused.Message, `"`, ""))
	}
	if err != nil {
		return store.Client{}, err
	}
	if r.hasSecret() || r.hasAssertion() {
		return store.Client{}, invalidClient("an MCP client has no secret")
	}
	reader := s.store.Read(ctx)
	owner, grant, err := s.findOwner(reader, r.Form)
	if isGone(err) {
		return store.Client{}, nil
	}
	if err != nil {
		return store.Client{}, err
	}
	if owner.MCP.ClientTag != token.ShortHash(r.ClientID) {
		return store.Client{}, nil
	}
	consented, _ := weburl.Parse(owner.MCP.Resource)
	for _, resource := range r.Form["resource"] {
		requested, _ := weburl.Parse(resource)
		if requested.Origin() != consented.Origin() {
			return store.Client{}, invalidTarget("the person consented to " + consented.Origin() + " alone")
		}
	}
	if r.Form.Get("grant_type") == config.GrantRefresh {
		if err := s.checkMCPRefresh(reader, grant); err != nil {
			return store.Client{}, err
		}
	}
	return owner, nil
}

// findOwner returns the client that the code or token in a form was issued to. For a token, it also returns the grant.
func (s *Server) findOwner(reader *store.Reader, form url.Values) (store.Client, *store.Grant, error) {
	presented := form.Get("token")
	switch form.Get("grant_type") {
	case config.GrantCode:
		code, err := authCodes.Get(reader, form.Get("code"), s.env.Now())
		return code.Client, nil, err
	case config.GrantRefresh:
		presented = form.Get("refresh_token")
	}
	grant, err := s.findMCPGrant(reader, presented)
	if err != nil {
		return store.Client{}, nil, err
	}
	return grant.Client(), grant, nil
}

// findMCPGrant returns the grant of an MCP access token or of a refresh token.
func (s *Server) findMCPGrant(reader *store.Reader, presented string) (*store.Grant, error) {
	var claims token.MCPClaims
	isAccessToken := s.keys.Ring().Verify(token.MCP, presented, s.env.Now(), &claims) == nil
	if isAccessToken {
		return reader.Grants().ByID(claims.Grant)
	}
	return reader.Grants().ByID(s.sessions.GrantID(presented))
}

var errMCPAccessEnded = invalidGrant("the access has ended, or the site's rules no longer admit this login")

// checkMCPRefresh refuses a refresh if the site now requires more than the grant has, such as a
// second factor. The site would refuse new tokens too, so the client must involve its user again.
func (s *Server) checkMCPRefresh(reader *store.Reader, grant *store.Grant) error {
	login, err := s.sessions.LoginOf(reader, grant)
	if errors.Is(err, session.ErrEnded) {
		return errMCPAccessEnded
	}
	if err != nil {
		return err
	}
	address, _ := netip.ParseAddr(grant.Address) // the zero address if none was recorded
	if s.decideMCP(grant.MCP.MCPServer, login, address) != policy.Allow {
		return errMCPAccessEnded
	}
	return nil
}

// mintMCPTokens returns tokens that reveal nothing about the user, because the client is not trusted.
func (s *Server) mintMCPTokens(grant *store.Grant, login *session.Login) (*TokenResponse, error) {
	now := s.env.Now()
	standard := token.NewStandard("", grant.MCP.Resource, now, login.TokenExpiry(grant, now, TokenLifetime))
	signed, err := s.keys.Ring().Sign(token.MCP, token.ES256, &token.MCPClaims{Standard: standard, ID: token.Random(), Grant: grant.ID})
	if err != nil {
		return nil, err
	}
	response := newTokenResponse(signed, standard)
	response.RefreshToken = s.sessions.RefreshToken(grant)
	return response, nil
}

// revokeMCPToken ends the grant of an access token or a refresh token, if it belongs to owner.
func (s *Server) revokeMCPToken(ctx context.Context, owner store.Client, presented string) error {
	grant, err := s.findMCPGrant(s.store.Read(ctx), presented)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	if !owner.IsMCP() || grant.Client() != owner {
		return nil
	}
	return s.revokeGrant(ctx, grant.ID)
}
