package oauth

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

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	codeLifetime = time.Minute
	// usedCodeRetention is how long a replay of a used code still revokes the grant that the code created.
	usedCodeRetention = 24 * time.Hour
	maxAuthQuery      = 6 << 10
)

var s256Challenge = regexp.MustCompile(`^[A-Za-z0-9_-]{43}$`)

// authCode is the stored record of an authorization code.
type authCode struct {
	store.Client
	SessionID   string   `json:"session_id"`
	Address     string   `json:"address"`
	RedirectURI string   `json:"redirect_uri"`
	Scopes      []string `json:"scopes"`
	Audiences   []string `json:"audiences,omitempty"`
	Nonce       string   `json:"nonce,omitempty"`
	Challenge   string   `json:"challenge,omitempty"`
	GrantID     string   `json:"grant_id,omitempty"` // set once the code is used
	session.Strength
}

const authCodes store.Ticket[authCode] = "authorization code"

// AuthRequest is an authorization request. For an app, the client and the redirect URI have been validated.
type AuthRequest struct {
	App *registry.App
	// MCPHost is the host of the MCP server, and is set only for an MCP client. Such a
	// request must go to [Server.AskConsent], which is where its redirect URI is validated.
	MCPHost string

	query  url.Values
	prompt []string
	issuer string
	pushed *pushedRequest // nil unless the request was pushed
	mcp    store.MCPClient
}

// ReadAuthRequest validates the client and the redirect URI of an authorization request.
// Its error must be shown to the user, because there is no trusted URI to send it to yet.
func (s *Server) ReadAuthRequest(query url.Values) (*AuthRequest, error) {
	query, pushed, err := s.resolveRequestURI(query)
	if err != nil {
		return nil, err
	}
	clientID := query.Get("client_id")
	if s.isMCPClient(clientID) {
		return s.readMCPRequest(query, pushed)
	}
	if len(query.Encode()) > maxAuthQuery {
		return nil, refusal.Invalid("The application's request is longer than %d bytes.", maxAuthQuery)
	}
	app := s.env.Snapshot().App(clientID)
	if app == nil || len(query["client_id"]) > 1 {
		return nil, refusal.Invalid("The application that sent you here, %.64q, is not registered.", clientID)
	}
	redirectURI := query.Get("redirect_uri")
	if len(query["redirect_uri"]) != 1 || !isRegisteredURI(app.RedirectURIs, redirectURI) {
		return nil, refusal.Invalid(`%s asked to send you to %.300q, which is not among its "redirect_uris".`, app.Name, redirectURI)
	}
	return &AuthRequest{
		App:    app,
		query:  query,
		prompt: strings.Fields(query.Get("prompt")),
		issuer: s.env.Settings.URL,
		pushed: pushed,
	}, nil
}

// LimitsLoginAge reports whether the request limits the age of the sign-in, with max_age or prompt=login.
func (r *AuthRequest) LimitsLoginAge() bool {
	return r.query.Has("max_age") || slices.Contains(r.prompt, oidc.PromptLogin)
}

// validate returns the error for a request that would fail whoever signed in, or nil.
func (r *AuthRequest) validate() *Error {
	challenge := r.query.Get("code_challenge")
	method := r.query.Get("code_challenge_method")
	usesPKCE := challenge != "" || method != ""
	switch {
	case r.hasRepeatedParameter():
		return InvalidRequest("a parameter is given twice")
	case r.query.Has("request"):
		return newError("request_not_supported", "request objects are not supported")
	case r.query.Has("request_uri"):
		return newError("request_uri_not_supported", "request objects are not supported")
	case r.query.Get("response_type") != "code":
		return newError("unsupported_response_type", "the only response_type is code")
	case !slices.Contains(r.App.Grants, config.GrantCode):
		return newError("unauthorized_client", "the app lacks the grant authorization_code")
	case r.responseMode() == "":
		return InvalidRequest("response_mode must be query or, for an http or https redirect_uri, form_post")
	case challenge == "" && r.App.Public():
		return InvalidRequest("an app without a secret must use PKCE")
	case usesPKCE && (method != string(oidc.CodeChallengeMethodS256) || !s256Challenge.MatchString(challenge)):
		return InvalidRequest("PKCE needs a code_challenge made by the method S256")
	case !r.hasValidPrompt() || !r.hasValidMaxAge():
		return InvalidRequest("prompt or max_age is malformed")
	}
	_, invalid := requestedAudiences(r.App, r.query)
	return invalid
}

func (r *AuthRequest) hasRepeatedParameter() bool {
	for name, values := range r.query {
		if len(values) > 1 && name != "resource" && name != "audience" {
			return true
		}
	}
	return false
}

// hasValidPrompt checks that "none" is not combined with another value.
func (r *AuthRequest) hasValidPrompt() bool {
	return len(r.prompt) == 1 || !slices.Contains(r.prompt, oidc.PromptNone)
}

func (r *AuthRequest) hasValidMaxAge() bool {
	_, ok := r.maxAge()
	return ok || r.query.Get("max_age") == ""
}

// maxAge returns false if max_age is missing or malformed.
func (r *AuthRequest) maxAge() (time.Duration, bool) {
	seconds, err := strconv.ParseUint(r.query.Get("max_age"), 10, 32)
	if err != nil {
		return 0, false
	}
	return time.Duration(seconds) * time.Second, true
}

// Step is the result of an authorization request. If Answer is nil, there is
// nothing to send to the client yet, and Outcome says what the user must do or be told.
type Step struct {
	Answer  *Answer
	Outcome policy.Outcome
}

// Decide applies the app's access rules to a request, and issues a code if they allow it.
// The login is nil if nobody is signed in. Fresh means that the user signed in for this
// request, which satisfies prompt=login and any max_age.
func (s *Server) Decide(ctx context.Context, r *AuthRequest, login *session.Login, address netip.Addr, fresh bool) (Step, error) {
	if invalid := r.validate(); invalid != nil {
		return r.refuse(invalid.Code, invalid.Description), nil
	}
	if r.pushed != nil {
		if err := s.checkPushed(s.store.Read(ctx), r.pushed); err != nil {
			return Step{}, err
		}
	}
	outcome := policy.SignIn
	if login != nil && (fresh || !s.needsNewLogin(r, login)) {
		outcome = r.App.Decide(s.sessions.Subject(login), address).Outcome
	}
	switch {
	case outcome == policy.Allow:
		return s.issueCode(ctx, r, login, address)
	case !slices.Contains(r.prompt, oidc.PromptNone):
		return Step{Outcome: outcome}, nil
	case outcome == policy.Deny:
		return r.refuse("access_denied", "this person may not use the app"), nil
	default:
		return r.refuse("login_required", "the person must sign in"), nil
	}
}

// needsNewLogin reports whether the request asks for another user, or for a more recent sign-in.
func (s *Server) needsNewLogin(r *AuthRequest, login *session.Login) bool {
	hint, hasHint := s.readHint(r.query.Get("id_token_hint"))
	if hasHint && hint.Subject != subjectClaim(r.App, login.User) {
		return true
	}
	maxAge, hasMaxAge := r.maxAge()
	if hasMaxAge && s.env.Now().Sub(login.AuthenticatedAt) >= maxAge {
		return true
	}
	return slices.Contains(r.prompt, oidc.PromptLogin) || slices.Contains(r.prompt, oidc.PromptSelectAccount)
}

func (s *Server) issueCode(ctx context.Context, r *AuthRequest, login *session.Login, address netip.Addr) (Step, error) {
	// One random value would be enough, but the OpenID conformance suite estimates entropy from the characters that it sees.
	code := token.Random() + token.Random()
	audiences, _ := requestedAudiences(r.App, r.query) // validate has already checked them
	record := authCode{
		Client:      store.Client{App: r.App.Name, MCP: r.mcp},
		SessionID:   login.ID,
		Address:     clientaddr.Text(address),
		RedirectURI: r.query.Get("redirect_uri"),
		Scopes:      r.App.Grantable(strings.Fields(r.query.Get("scope"))),
		Audiences:   audiences,
		Nonce:       r.query.Get("nonce"),
		Challenge:   r.query.Get("code_challenge"),
		Strength:    login.Strength(),
	}
	err := s.store.UpdateIn(ctx, store.UserScope(login.UserID), func(tx *store.Tx) error {
		if err := s.limits.Consume(tx, session.CodeRateLimit(login)); err != nil {
			return err
		}
		if r.pushed != nil {
			if err := s.consumePushed(tx, r.pushed); err != nil {
				return err
			}
		}
		return authCodes.PutFor(tx, record.Client, code, login.UserID, record, s.env.Now().Add(codeLifetime))
	})
	if err != nil {
		return Step{}, err
	}
	return r.answer(map[string]string{"code": code}), nil
}

// Answer is an authorization response: a code or an error for the client's redirect URI.
type Answer struct {
	URI        string
	Parameters map[string]string
	// Post means that the browser must send the parameters in a form, and not in the URL.
	Post bool
}

// Location returns the URL to redirect to when Post is false.
func (a *Answer) Location() string { return weburl.AddQuery(a.URI, a.Parameters) }

func (r *AuthRequest) answer(parameters map[string]string) Step {
	parameters["state"] = r.query.Get("state")
	parameters["iss"] = r.issuer
	maps.DeleteFunc(parameters, func(_, value string) bool { return value == "" })
	return Step{Answer: &Answer{
		URI:        r.query.Get("redirect_uri"),
		Parameters: parameters,
		Post:       r.responseMode() == oidc.ResponseModeFormPost,
	}}
}

func (r *AuthRequest) refuse(code, description string) Step {
	return r.withRequestObjectState().answer(map[string]string{"error": code, "error_description": description})
}

// withRequestObjectState fills in state and response_mode from a request object, without
// verifying it. A request that has one is always refused, and the client needs these two
// parameters to receive the error.
func (r *AuthRequest) withRequestObjectState() *AuthRequest {
	var object struct {
		State        string `json:"state"`
		ResponseMode string `json:"response_mode"`
	}
	if _, err := oidc.ParseToken(r.query.Get("request"), &object); err != nil {
		return r
	}
	merged := *r
	merged.query = maps.Clone(r.query)
	merged.query.Set("state", cmp.Or(r.query.Get("state"), object.State))
	merged.query.Set("response_mode", cmp.Or(r.query.Get("response_mode"), object.ResponseMode))
	return &merged
}

// responseMode returns the requested response mode, or "" if it cannot be used.
func (r *AuthRequest) responseMode() oidc.ResponseMode {
	scheme, _, _ := strings.Cut(strings.ToLower(r.query.Get("redirect_uri")), ":")
	mode := oidc.ResponseMode(r.query.Get("response_mode"))
	switch {
	case mode == "" || mode == oidc.ResponseModeQuery:
		return oidc.ResponseModeQuery
	case mode == oidc.ResponseModeFormPost && (scheme == "https" || scheme == "http"): // a custom scheme cannot receive a form
		return mode
	default:
		return ""
	}
}
