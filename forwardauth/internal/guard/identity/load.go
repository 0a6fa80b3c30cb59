package identity

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/validity"
)

// tokenTouchInterval is how often the use of an API token is recorded.
const tokenTouchInterval = time.Minute

// RevokedAccessTokens lists, by their "jti" claim, the revoked access tokens of apps that act for themselves.
const RevokedAccessTokens store.Ticket[struct{}] = "revoked access token"

// StoreLoader is the [Loader] of a server that has a store. It takes a caller's groups, roles and account state from
// the current records, and never from a token.
type StoreLoader struct {
	env      *core.Env
	store    *store.Store
	follower *validity.Follower
	keys     *keys.Current
	sessions *session.Manager
	// readQueue limits concurrent reads. A cache miss joins it after its signature has been verified.
	readQueue *queue
	// unsignedQueue comes before readQueue for API tokens, which have no signature. It has one slot fewer, so that
	// made-up tokens cannot keep sessions from being read.
	unsignedQueue *queue
}

// StoreLoaderDependencies holds the dependencies of a [StoreLoader].
type StoreLoaderDependencies struct {
	Env      *core.Env
	Store    *store.Store
	Follower *validity.Follower
	Keys     *keys.Current
	Sessions *session.Manager
}

// NewStoreLoader returns a StoreLoader.
func NewStoreLoader(deps StoreLoaderDependencies) *StoreLoader {
	// The remaining connections are left for logins and for reading the change log.
	slots := deps.Store.MaxReaders() * 3 / 4
	l := &StoreLoader{
		env:           deps.Env,
		store:         deps.Store,
		follower:      deps.Follower,
		keys:          deps.Keys,
		sessions:      deps.Sessions,
		readQueue:     newQueue(slots),
		unsignedQueue: newQueue(slots - 1),
	}
	l.env.Metrics.Gauge("postern_cache_waiting", "Uncached credentials that wait for a turn at the store.", func() float64 {
		return float64(l.readQueue.waiting.Load() + l.unsignedQueue.waiting.Load())
	})
	return l
}

// Load implements [Loader].
func (l *StoreLoader) Load(ctx context.Context, snapshot *registry.Snapshot, channel Channel, value string) (*Caller, string, error) {
	miss := cacheMiss{StoreLoader: l, reader: l.store.Read(ctx), snapshot: snapshot, reservation: &reservation{ctx: ctx}}
	defer miss.reservation.release()
	caller, err := miss.loadCaller(channel, value)
	if err != nil {
		return nil, "", revokedIfMissing(err)
	}
	// The result will be cached, so the follower must be able to notice if a failover loses the writes that were read.
	if err := l.follower.RecordRead(miss.reader); err != nil {
		return nil, "", revokedIfMissing(err)
	}
	if caller.UserID == "" { // an app's own access token is revoked by its id
		return caller, caller.RecordID, nil
	}
	return caller, caller.UserID, nil
}

// revokedIfMissing converts the error for a missing record or an ended session to a refusal.
func revokedIfMissing(err error) error {
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, session.ErrEnded) {
		return Refused{Why: ErrRevoked}
	}
	return err
}

// Touch implements [Loader].
func (l *StoreLoader) Touch(caller *Caller, now time.Time) {
	switch caller.Kind.rules().record {
	case apiTokenRecord:
		l.sessions.Activity.TokenUsed(caller.RecordID, now)
		caller.touchAt = now.Add(tokenTouchInterval).UnixMilli()
	case sessionRecord:
		l.sessions.Activity.SessionUsed(caller.RecordID, now)
		l.setSessionTimers(caller, now, caller.idleAt != 0)
	case noRecord:
	}
}

// setSessionTimers sets, from a session's last use, when its next use is recorded and when it times out.
func (l *StoreLoader) setSessionTimers(caller *Caller, lastUsed time.Time, hasIdleTimeout bool) {
	caller.touchAt = lastUsed.Add(l.sessions.TouchInterval()).UnixMilli()
	if hasIdleTimeout {
		caller.idleAt = lastUsed.Add(l.env.Settings.Session.Idle.Value()).UnixMilli()
	}
}

// ForLogin returns the caller for a login cookie. Such a caller is never cached.
func (l *StoreLoader) ForLogin(login *session.Login) *Caller {
	caller := l.sessionCaller(l.env.Snapshot(), LoginCookie, login)
	caller.Subject = *l.sessions.Subject(login)
	caller.limitExpiry(login.ExpiresAt.Unix())
	return caller
}

// userCaller returns the part of a caller that depends only on its user.
func userCaller(snapshot *registry.Snapshot, kind Kind, user *store.User) *Caller {
	caller := &Caller{
		scalars: scalars{Kind: kind, Expires: user.CapExpiry(0)},
		Subject: snapshot.Subject(user),
		UserID:  user.ID,
	}
	caller.Headers.SetProfile(user.Name, user.Email, user.DisplayName)
	return caller
}

// sessionCaller returns the caller for a credential that belongs to a session.
func (l *StoreLoader) sessionCaller(snapshot *registry.Snapshot, kind Kind, login *session.Login) *Caller {
	caller := userCaller(snapshot, kind, login.User)
	caller.RecordID = login.ID
	caller.SecondFactor = login.SecondFactor
	hasIdleTimeout := l.env.Settings.Session.Idle > 0 && !login.Remembered
	l.setSessionTimers(caller, login.SeenAt, hasIdleTimeout)
	return caller
}

// cacheMiss is one call of [StoreLoader.Load]. It has a method for each kind of credential.
type cacheMiss struct {
	*StoreLoader
	reader      *store.Reader
	snapshot    *registry.Snapshot
	reservation *reservation
}

// loadCaller loads a credential of any kind that may arrive by the channel.
func (m cacheMiss) loadCaller(channel Channel, value string) (*Caller, error) {
	switch {
	case channel == InCookie:
		return m.siteCookie(value)
	case channel == AsCertificate:
		return m.clientCertificate(value)
	case channel == AsMCPToken && token.KindOf(value) == token.MCP:
		// MCP tokens have a channel of their own, so an endpoint that accepts other tokens never accepts these.
		return m.mcpToken(value)
	case channel == AsToken && strings.HasPrefix(value, token.PrefixAPI):
		return m.apiToken(value)
	case channel == AsToken && token.KindOf(value) == token.XToken:
		return m.xToken(value)
	case channel == AsToken && token.KindOf(value) == token.Access:
		return m.accessToken(value)
	default:
		return nil, Refused{Why: ErrUnrecognized}
	}
}

// verifyAndQueue verifies a signed token into claims, and then waits until the store may be read.
func (m cacheMiss) verifyAndQueue(kind token.Kind, value string, claims token.Payload) error {
	if err := m.keys.Ring().Verify(kind, value, m.env.Now(), claims); err != nil {
		return Refused{Why: err}
	}
	return m.reservation.acquire(m.readQueue)
}

func (m cacheMiss) siteCookie(value string) (*Caller, error) {
	var claims token.SiteClaims
	if err := m.verifyAndQueue(token.Site, value, &claims); err != nil {
		return nil, err
	}
	login, err := m.sessions.Find(m.reader, claims.Session)
	if err != nil {
		return nil, err
	}
	caller := m.sessionCaller(m.snapshot, SiteCookie, login)
	caller.ApplySiteClaims(&claims, m.env.Settings.Session.BindIP)
	// A cookie that was issued before a step-up does not gain the second factor.
	caller.SecondFactor = login.SecondFactor && claims.SecondFactor
	return caller, nil
}

func (m cacheMiss) apiToken(value string) (*Caller, error) {
	if err := m.reservation.acquire(m.unsignedQueue, m.readQueue); err != nil {
		return nil, err
	}
	record, err := m.reader.APITokens().ByHash(token.Hash(value))
	if err != nil {
		return nil, err
	}
	user, err := m.reader.Users().ByID(record.UserID)
	if err != nil {
		return nil, err
	}
	caller, err := m.sessionlessCaller(APIToken, user)
	if err != nil {
		return nil, err
	}
	caller.RecordID = record.ID
	caller.Hosts = record.Hosts
	if !record.ExpiresAt.IsZero() {
		caller.limitExpiry(record.ExpiresAt.Unix())
	}
	caller.touchAt = record.UsedAt.Add(tokenTouchInterval).UnixMilli()
	return caller, nil
}

// sessionlessCaller returns the caller for an API token or a client certificate, if its user may still use one.
func (m cacheMiss) sessionlessCaller(kind Kind, user *store.User) (*Caller, error) {
	allowed, err := m.sessions.AllowsSessionless(m.reader, user)
	if err != nil {
		return nil, err
	}
	if !allowed {
		return nil, Refused{Why: ErrRevoked}
	}
	caller := userCaller(m.snapshot, kind, user)
	caller.Program = true
	return caller, nil
}

func (m cacheMiss) xToken(value string) (*Caller, error) {
	var claims token.XTokenClaims
	if err := m.verifyAndQueue(token.XToken, value, &claims); err != nil {
		return nil, err
	}
	return m.grantCaller(XToken, store.APIGrant, claims.Grant, claims.Standard)
}

// grantCaller returns the caller for a token that was issued under a grant.
func (m cacheMiss) grantCaller(kind Kind, grantKind, grantID string, claims token.Standard) (*Caller, error) {
	grant, login, err := m.sessions.FindGrant(m.reader, grantKind, grantID)
	if err != nil {
		return nil, err
	}
	caller := m.sessionCaller(m.snapshot, kind, login)
	caller.Audience = claims.Audience
	caller.limitExpiry(min(claims.Expires, grant.ExpiresAt.Unix()))
	return caller, nil
}

func (m cacheMiss) accessToken(value string) (*Caller, error) {
	var claims token.AccessClaims
	if err := m.verifyAndQueue(token.Access, value, &claims); err != nil {
		return nil, err
	}
	app := m.snapshot.App(claims.ClientID)
	if app == nil {
		return nil, Refused{Why: ErrRevoked}
	}
	if len(app.AllowedAudiences(claims.Audiences)) < len(claims.Audiences) { // the app has lost one of the token's audiences
		return nil, Refused{Why: ErrRevoked}
	}
	caller, err := m.accessTokenCaller(app, &claims)
	if err != nil {
		return nil, err
	}
	caller.Audience = app.Name
	caller.Hosts = audienceHosts(app, claims.Audiences)
	return caller, nil
}

// accessTokenCaller returns the user for whom an access token acts, or else the app itself. The caller has only those
// of the token's scopes that could still be granted, so a scope that is taken from an app or a user leaves its tokens too.
func (m cacheMiss) accessTokenCaller(app *registry.App, claims *token.AccessClaims) (*Caller, error) {
	if claims.Grant == "" {
		return m.appCaller(app, claims)
	}
	caller, err := m.grantCaller(AccessToken, store.OAuthGrant, claims.Grant, claims.Standard)
	if err != nil {
		return nil, err
	}
	caller.Scopes = app.GrantableTo(&caller.Subject, strings.Fields(claims.Scope))
	return caller, nil
}

// appCaller returns the caller for a token from the client credentials grant. The token ends when the app loses that
// grant type or its secret changes.
func (m cacheMiss) appCaller(app *registry.App, claims *token.AccessClaims) (*Caller, error) {
	if !slices.Contains(app.Grants, config.GrantClient) || claims.SecretTag != m.snapshot.SecretTag(m.keys.Vault(), app) {
		return nil, Refused{Why: ErrRevoked}
	}
	revoked, err := RevokedAccessTokens.Exists(m.reader, claims.ID, m.env.Now())
	if err != nil {
		return nil, err
	}
	if revoked {
		return nil, Refused{Why: ErrRevoked}
	}
	caller := &Caller{scalars: scalars{Kind: AccessToken, Expires: claims.Expires}, RecordID: claims.ID}
	caller.Program = true
	caller.Scopes = app.GrantableToItself(strings.Fields(claims.Scope))
	return caller, nil
}

// audienceHosts returns the hosts to which a token's audiences restrict it. It returns nil, for no restriction, if the
// app itself is an audience. An audience that is not a URL is returned unchanged, and so matches no host.
func audienceHosts(app *registry.App, audiences []string) []string {
	if slices.Contains(audiences, app.Name) {
		return nil
	}
	var hosts []string
	for _, audience := range audiences {
		target, _ := weburl.Parse(audience)
		if target.Host == "" {
			hosts = append(hosts, audience)
		} else {
			hosts = append(hosts, target.Host)
		}
	}
	return hosts
}

func (m cacheMiss) mcpToken(value string) (*Caller, error) {
	var claims token.MCPClaims
	if err := m.verifyAndQueue(token.MCP, value, &claims); err != nil {
		return nil, err
	}
	grant, login, err := m.sessions.FindGrant(m.reader, store.OAuthGrant, claims.Grant)
	if err != nil {
		return nil, err
	}
	site, resource := m.snapshot.MCPSite(grant.MCP.MCPServer)
	if site == nil {
		return nil, Refused{Why: ErrRevoked}
	}
	caller := m.sessionCaller(m.snapshot, MCPToken, login)
	caller.Audience = resource.Host
	caller.Hosts = []string{site.Host}
	caller.limitExpiry(min(claims.Expires, grant.ExpiresAt.Unix()))
	return caller, nil
}
