package openid

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	codeLifetime = time.Minute
	// spentCodeMemory is how long a replayed code still revokes what it gave.
	spentCodeMemory = 24 * time.Hour
	maxAuthQuery    = 6 << 10
)

var s256Challenge = regexp.MustCompile(`^[A-Za-z0-9_-]{43}$`)

// authCode is what a code stands for.
type authCode struct {
	store.Client
	SessionID   string   `json:"session_id"`
	Address     string   `json:"address"`
	RedirectURI string   `json:"redirect_uri"`
	Scopes      []string `json:"scopes"`
	Audiences   []string `json:"audiences,omitempty"`
	Nonce       string   `json:"nonce,omitempty"`
	Challenge   string   `json:"challenge,omitempty"`
	GrantID     string   `json:"grant_id,omitempty"` // set once it is spent
	session.Strength
}

const authCodes store.Ticket[authCode] = "authorization code"

// AuthRequest is a call to /auth whose client and redirect URI are known good.
type AuthRequest struct {
	App    *registry.App
	query  url.Values
	prompt []string
	issuer string
	push   *pushed // nil unless it came through /par
	// MCPHost is set for an MCP client, whose request goes to [Provider.AskConsent]. Its redirect URI is vetted only there.
	MCPHost string
	mcp     store.MCPClient
}

// ReadAuthRequest vets the client and the redirect URI. Until both are known,
// an error must be shown to the person and sent nowhere.
func (p *Provider) ReadAuthRequest(query url.Values) (*AuthRequest, error) {
	query, push, err := p.unpack(query)
	if err != nil {
		return nil, err
	}
	if p.isMCPClient(query.Get("client_id")) {
		return p.readMCPRequest(query, push)
	}
	app := p.env.Snapshot().App(query.Get("client_id"))
	switch {
	case len(query.Encode()) > maxAuthQuery:
		return nil, refusal.Invalid("The application's request is longer than %d bytes.", maxAuthQuery)
	case app == nil || len(query["client_id"]) > 1:
		return nil, refusal.Invalid("The application that sent you here, %.64q, is not registered.", query.Get("client_id"))
	case len(query["redirect_uri"]) != 1 || !registered(app.RedirectURIs, query.Get("redirect_uri")):
		return nil, refusal.Invalid(
			`%s asked to send you to %.300q, which is not among its "redirect_uris".`,
			app.Name,
			query.Get("redirect_uri"),
		)
	}
	return &AuthRequest{App: app, query: query, prompt: strings.Fields(query.Get("prompt")), issuer: p.env.Settings.URL, push: push}, nil
}

// CaresForAge reports that the app will not take just any old login.
func (r *AuthRequest) CaresForAge() bool {
	return r.query.Has("max_age") || slices.Contains(r.prompt, oidc.PromptLogin)
}

// fault returns the OAuth error for a request that nobody could sign in to, or "".
func (r *AuthRequest) fault() (code, description string) {
	query := r.query
	challenge := query.Get("code_challenge")
	method := query.Get("code_challenge_method")
	_, promptErr := op.ValidateAuthReqPrompt(r.prompt, nil)
	_, maxAgeErr := strconv.ParseUint(cmp.Or(query.Get("max_age"), "0"), 10, 32)
	_, targetErr := askedAudiences(r.App, query)
	switch {
	case slices.ContainsFunc(slices.Collect(maps.Keys(query)), func(name string) bool { return len(query[name]) > 1 && name != "resource" && name != "audience" }):
		return "invalid_request", "a parameter is given twice"
	case query.Has("request"):
		return "request_not_supported", "request objects are not supported"
	case query.Has("request_uri"):
		return "request_uri_not_supported", "request objects are not supported"
	case query.Get("response_type") != "code":
		return "unsupported_response_type", "the only response_type is code"
	case !slices.Contains(r.App.Grants, config.GrantCode):
		return "unauthorized_client", "the app lacks the grant authorization_code"
	case r.mode() == "":
		return "invalid_request", "response_mode must be query or, for an http or https redirect_uri, form_post"
	case challenge == "" && r.App.Public():
		return "invalid_request", "an app without a secret must use PKCE"
	case challenge+method != "" && (method != string(oidc.CodeChallengeMethodS256) || !s256Challenge.MatchString(challenge)):
		return "invalid_request", "PKCE needs a code_challenge made by the method S256"
	case promptErr != nil || maxAgeErr != nil:
		return "invalid_request", "prompt or max_age is malformed"
	case targetErr != nil:
		return string(targetErr.ErrorType), targetErr.Description
	}
	return "", ""
}

// Step is what happens next. With no Answer, the person must act: Outcome says how.
type Step struct {
	Answer  *Answer
	Outcome policy.Outcome
}

// Decide judges a request. Fresh says that the person signed in for this
// very request, which is all that prompt=login and max_age can ask.
func (p *Provider) Decide(ctx context.Context, r *AuthRequest, login *session.Login, address netip.Addr, fresh bool) (Step, error) {
	if code, description := r.fault(); code != "" {
		return r.refuse(code, description), nil
	}
	if r.push != nil {
		if err := p.checkPush(p.store.Read(ctx), r.push); err != nil {
			return Step{}, err
		}
	}
	outcome := policy.SignIn
	if login != nil && (fresh || !p.wantsNewLogin(r, login)) {
		outcome = r.App.Decide(p.sessions.Subject(login), address).Outcome
	}
	silent := slices.Contains(r.prompt, oidc.PromptNone)
	switch {
	case outcome == policy.Allow:
		return p.issueCode(ctx, r, login, address)
	case !silent:
		return Step{Outcome: outcome}, nil
	case outcome == policy.Deny:
		return r.refuse("access_denied", "this person may not use the app"), nil
	}
	return r.refuse("login_required", "the person must sign in"), nil
}

func (p *Provider) wantsNewLogin(r *AuthRequest, login *session.Login) bool {
	if hint, ok := p.readHint(r.query.Get("id_token_hint")); ok && hint.Subject != subject(r.App, login.User) {
		return true
	}
	maxAge, err := strconv.ParseUint(r.query.Get("max_age"), 10, 32)
	return err == nil && p.env.Now().Sub(login.AuthenticatedAt) >= time.Duration(maxAge)*time.Second ||
		slices.Contains(r.prompt, oidc.PromptLogin) || slices.Contains(r.prompt, oidc.PromptSelectAccount)
}

func (p *Provider) issueCode(ctx context.Context, r *AuthRequest, login *session.Login, address netip.Addr) (Step, error) {
	// One would do, but the OpenID conformance suite estimates entropy from the letters that it sees.
	code := token.Random() + token.Random()
	return r.answer(map[string]string{"code": code}), p.store.UpdateIn(ctx, store.OfUser(login.UserID), func(tx *store.Tx) error {
		if err := p.limits.Ration(tx, session.CodeRation(login)); err != nil {
			return err
		}
		if r.push != nil {
			if err := p.spendPush(tx, r.push); err != nil {
				return err
			}
		}
		audiences, _ := askedAudiences(r.App, r.query) // fault has vetted them
		holder := store.Client{App: r.App.Name, MCP: r.mcp}
		return authCodes.PutFor(tx, holder, code, login.UserID, authCode{
			Client: holder, SessionID: login.ID, Address: clientaddr.Text(address), RedirectURI: r.query.Get("redirect_uri"),
			Scopes: r.App.Grantable(strings.Fields(r.query.Get("scope"))), Nonce: r.query.Get("nonce"), Challenge: r.query.Get("code_challenge"),
			Audiences: audiences, Strength: login.Strength(),
		}, p.env.Now().Add(codeLifetime))
	})
}
