package identity

import (
	"cmp"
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

const tokenTouchInterval = time.Minute

// RevokedAccessTokens lists, by "jti", the revoked tokens of apps that act for themselves.
const RevokedAccessTokens store.Ticket[struct{}] = "revoked access token"

// StoreLoader takes groups, roles and account state from the current record,
// never from a token.
type StoreLoader struct {
	env      *core.Env
	store    *store.Store
	follower *validity.Follower
	keys     *keys.Current
	sessions *session.Manager
	// Every miss waits in reads, once its signature is checked. An API token has none,
	// so it waits in unproven first, and made-up ones cannot crowd sessions out.
	reads, unproven *queue
}

// NewStoreLoader returns a loader.
func NewStoreLoader(
	env *core.Env,
	db *store.Store,
	follower *validity.Follower,
	current *keys.Current,
	sessions *session.Manager,
) *StoreLoader {
	// The other connections are left to logins and to the change log.
	turns := db.Readers() * 3 / 4
	l := &StoreLoader{
		env:      env,
		store:    db,
		follower: follower,
		keys:     current,
		sessions: sessions,
		reads:    newQueue(turns),
		unproven: newQueue(turns - 1),
	}
	env.Metrics.Gauge("postern_cache_waiting", "Uncached credentials that wait for a turn at the store.",
		func() float64 { return float64(l.reads.waiting.Load() + l.unproven.waiting.Load()) })
	return l
}

// Load implements [Loader].
func (l *StoreLoader) Load(ctx context.Context, snapshot *registry.Snapshot, channel Channel, value string) (*Caller, string, error) {
	job := load{StoreLoader: l, reader: l.store.Read(ctx), snapshot: snapshot, place: &place{ctx: ctx}}
	defer job.place.leave()
	var read func(string) (*Caller, error)
	switch {
	case channel == InCookie:
		read = job.siteCookie
	case channel == AsCertificate:
		read = job.certificate
	case channel == AsMCPToken:
		read = job.mcpToken
	case channel != AsToken:
		return nil, "", Refused{Why: ErrNotOurs}
	case strings.HasPrefix(value, token.PrefixAPI):
		read = job.apiToken
	case token.KindOf(value) == token.XToken:
		read = job.xToken
	case token.KindOf(value) == token.Access:
		read = job.accessToken
	default:
		return nil, "", Refused{Why: ErrNotOurs}
	}
	caller, err := read(value)
	if err == nil {
		err = l.follower.Witness(job.reader)
	}
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, session.ErrEnded) {
		err = Refused{Why: ErrRevoked}
	}
	if err != nil {
		return nil, "", err
	}
	return caller, cmp.Or(caller.UserID, caller.RecordID), nil
}

// Touch implements [Loader].
func (l *StoreLoader) Touch(caller *Caller, now time.Time) {
	switch caller.Kind.rules().record {
	case apiTokenRecord:
		l.sessions.Activity.TokenUsed(caller.RecordID, now)
		caller.touchAt = now.Add(tokenTouchInterval).UnixMilli()
	case sessionRecord:
		l.sessions.Activity.SessionUsed(caller.RecordID, now)
		l.sessionSeen(caller, now, caller.idleAt != 0)
	case noRecord:
	}
}

func (l *StoreLoader) sessionSeen(caller *Caller, at time.Time, goesIdle bool) {
	caller.touchAt = at.Add(l.sessions.TouchInterval()).UnixMilli()
	if goesIdle {
		caller.idleAt = at.Add(l.env.Settings.Session.Idle.Value()).UnixMilli()
	}
}

// ForLogin describes the holder of a login cookie, who is never cached.
func (l *StoreLoader) ForLogin(login *session.Login) *Caller {
	caller := load{StoreLoader: l, snapshot: l.env.Snapshot()}.forLogin(LoginCookie, login)
	caller.Subject = *l.sessions.Subject(login)
	caller.endBy(login.ExpiresAt.Unix())
	return caller
}

// load is one cache miss.
type load struct {
	*StoreLoader
	reader   *store.Reader
	snapshot *registry.Snapshot
	place    *place
}

// verify checks a signature, and then waits for a turn at the store.
func (l load) verify(kind token.Kind, value string, claims token.Payload) error {
	if err := l.keys.Ring().Verify(kind, value, l.env.Now(), claims); err != nil {
		return Refused{Why: err}
	}
	return l.place.await(l.reads)
}

func (l load) forUser(kind Kind, user *store.User) *Caller {
	caller := &Caller{facts: facts{Kind: kind, Expires: user.Capped(0)}, Subject: l.snapshot.Subject(user), UserID: user.ID}
	caller.Headers.SetProfile(user.Name, user.Email, user.DisplayName)
	return caller
}

func (l load) forLogin(kind Kind, login *session.Login) *Caller {
	caller := l.forUser(kind, login.User)
	caller.RecordID = login.ID
	caller.SecondFactor = login.SecondFactor
	l.sessionSeen(caller, login.SeenAt, l.env.Settings.Session.Idle > 0 && !login.Remembered)
	return caller
}

func (l load) forProgram(kind Kind, user *store.User, err error) (*Caller, error) {
	if err != nil {
		return nil, err
	}
	if stands, err := l.sessions.Stands(l.reader, user); !stands {
		return nil, cmp.Or[error](err, Refused{Why: ErrRevoked})
	}
	caller := l.forUser(kind, user)
	caller.Program = true
	return caller, nil
}

func (l load) siteCookie(value string) (*Caller, error) {
	var claims token.SiteClaims
	if err := l.verify(token.Site, value, &claims); err != nil {
		return nil, err
	}
	login, err := l.sessions.Find(l.reader, claims.Session)
	if err != nil {
		return nil, err
	}
	caller := l.forLogin(SiteCookie, login)
	caller.BindTo(&claims, l.env.Settings.Session.BindIP)
	// A cookie from before a step-up stays as weak as it was.
	caller.SecondFactor = login.SecondFactor && claims.SecondFactor
	return caller, nil
}

func (l load) apiToken(value string) (*Caller, error) {
	if err := l.place.await(l.unproven, l.reads); err != nil {
		return nil, err
	}
	record, err := l.reader.APITokens().ByHash(token.Hash(value))
	if err != nil {
		return nil, err
	}
	user, err := l.reader.Users().ByID(record.UserID)
	caller, err := l.forProgram(APIToken, user, err)
	if err != nil {
		return nil, err
	}
	caller.RecordID = record.ID
	caller.Hosts = record.Hosts
	if !record.ExpiresAt.IsZero() {
		caller.endBy(record.ExpiresAt.Unix())
	}
	caller.touchAt = record.UsedAt.Add(tokenTouchInterval).UnixMilli()
	return caller, nil
}

func (l load) xToken(value string) (*Caller, error) {
	var claims token.XTokenClaims
	if err := l.verify(token.XToken, value, &claims); err != nil {
		return nil, err
	}
	return l.forGrant(XToken, store.APIGrant, claims.Grant, claims.Standard)
}

func (l load) forGrant(kind Kind, grantKind, id string, claims token.Standard) (*Caller, error) {
	grant, login, err := l.sessions.FindGrant(l.reader, grantKind, id)
	if err != nil {
		return nil, err
	}
	caller := l.forLogin(kind, login)
	caller.Audience = claims.Audience
	caller.endBy(min(claims.Expires, grant.ExpiresAt.Unix()))
	return caller, nil
}

func (l load) accessToken(value string) (caller *Caller, err error) {
	var claims token.AccessClaims
	if err := l.verify(token.Access, value, &claims); err != nil {
		return nil, err
	}
	app := l.snapshot.App(claims.ClientID)
	switch {
	case app == nil || len(app.Addressable(claims.Audiences)) < len(claims.Audiences):
		err = Refused{Why: ErrRevoked}
	case claims.Grant != "":
		caller, err = l.forGrant(AccessToken, store.OAuthGrant, claims.Grant, claims.Standard)
	default:
		caller, err = l.forApp(app, &claims)
	}
	if err != nil {
		return nil, err
	}
	caller.Audience = app.Name
	caller.Hosts = hostsOf(app, claims.Audiences)
	// A scope that was taken from the app, or from the person, is taken from their tokens too.
	scopes := strings.Fields(claims.Scope)
	if claims.Grant == "" {
		caller.Scopes = app.GrantableToItself(scopes)
	} else {
		caller.Scopes = app.GrantableTo(&caller.Subject, scopes)
	}
	return caller, nil
}

// hostsOf returns the hosts to which audiences hold a token, or none if it is for the app itself.
// An audience that is no URL stays as it is, and so matches no host.
func hostsOf(app *registry.App, audiences []string) (hosts []string) {
	if slices.Contains(audiences, app.Name) {
		return nil
	}
	for _, audience := range audiences {
		target, _ := weburl.Parse(audience)
		hosts = append(hosts, cmp.Or(target.Host, audience))
	}
	return hosts
}

func (l load) forApp(app *registry.App, claims *token.AccessClaims) (*Caller, error) {
	if !slices.Contains(app.Grants, config.GrantClient) || claims.SecretTag != l.snapshot.SecretTag(l.keys.Vault(), app) {
		return nil, Refused{Why: ErrRevoked}
	}
	revoked, err := RevokedAccessTokens.Exists(l.reader, claims.ID, l.env.Now())
	if err != nil {
		return nil, err
	}
	if revoked {
		return nil, Refused{Why: ErrRevoked}
	}
	caller := &Caller{facts: facts{Kind: AccessToken, Expires: claims.Expires}, RecordID: claims.ID}
	caller.Program = true
	return caller, nil
}
