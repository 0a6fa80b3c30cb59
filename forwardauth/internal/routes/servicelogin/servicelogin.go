// Package servicelogin is a ticket protocol in the manner of CAS, for
// applications that want a login without an OpenID library. docs/apps.md gives
// the wire format; the page at the login URL is package portal's.
package servicelogin

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

// MediaType is that of the protocol's bodies.
const MediaType = "application/x-login-box+json"

const (
	loginTokenLifetime = 5 * time.Minute
	// finalRenewal lets an app repeat a verification whose answer it lost.
	finalRenewal = 30 * time.Second
	// wayBackMemory is how long an expired login URL still leads back to its app.
	wayBackMemory        = 24 * time.Hour
	serviceTokenLifetime = time.Hour
	maxReturnURL         = 2048
)

// Why a token is refused.
const (
	expired   = "expired"
	pending   = "pending"
	loggedOut = "logged-out"
)

// Ticket is one login, from /begin-auth to its verification.
type Ticket struct {
	App       string    `json:"app"`
	Return    string    `json:"return"`
	NotAfter  time.Time `json:"not_after"`
	SessionID string    `json:"session_id,omitempty"` // set once someone has signed in
	Address   string    `json:"address,omitempty"`    // from which they did
	ProofHash string    `json:"proof_hash,omitempty"`
	GrantID   string    `json:"grant_id,omitempty"` // set once it is verified
	Verified  *verified `json:"verified,omitempty"`
	session.Strength
}

// tickets are found by the id in the login URL, which is a hash of the login
// token and so does not reveal it.
const tickets store.Ticket[Ticket] = "service login"

func ticketID(loginToken string) string { return token.ShortHash("login URL " + loginToken) }

// Service is safe for concurrent use.
type Service struct {
	env      *core.Env
	store    *store.Store
	sessions *session.Manager
	audit    *audit.Log
	limits   *throttle.Limiter
}

// Dependencies are the services that a Service uses. All are required.
type Dependencies struct {
	Env      *core.Env
	Store    *store.Store
	Sessions *session.Manager
	Audit    *audit.Log
	Limits   *throttle.Limiter
}

// New returns a Service.
func New(deps Dependencies) *Service {
	return &Service{
		env:      deps.Env,
		store:    deps.Store,
		sessions: deps.Sessions,
		audit:    deps.Audit,
		limits:   deps.Limits,
	}
}

func (s *Service) save(tx *store.Tx, id string, ticket Ticket) error {
	return tickets.PutFor(tx, store.Client{App: ticket.App}, id, "", ticket, ticket.NotAfter.Add(wayBackMemory))
}

// Ticket finds the login behind the id in a login URL.
func (s *Service) Ticket(ctx context.Context, id string) (Ticket, *registry.App, error) {
	return s.find(s.store.Read(ctx), id)
}

func (s *Service) find(r *store.Reader, id string) (Ticket, *registry.App, error) {
	ticket, err := tickets.Get(r, id, s.env.Now())
	app := s.env.Snapshot().App(ticket.App)
	if errors.Is(err, store.ErrNotFound) || err == nil && app == nil {
		err = refusal.NotFound("This sign-in link is wrong or too old. Go back to the application and start again.")
	}
	return ticket, app, err
}

// IsOpen reports whether a ticket still waits for someone to sign in.
func (s *Service) IsOpen(ticket Ticket) bool {
	return ticket.SessionID == "" && s.env.Now().Before(ticket.NotAfter)
}

// Renew gives an open ticket its full time again, since a credential was presented.
func (s *Service) Renew(ctx context.Context, id string) error {
	// Anyone with the link can ask, so it costs at most one write a second.
	ticket, _, err := s.Ticket(ctx, id)
	if err != nil || !s.IsOpen(ticket) || ticket.NotAfter.Sub(s.env.Now()) > loginTokenLifetime-time.Second {
		return err
	}
	_, err = s.changeOpen(ctx, id, func(*Ticket, *registry.App) {})
	return err
}

// Complete binds an open ticket to a login, and returns where to send the browser.
func (s *Service) Complete(ctx context.Context, id string, login *session.Login, address netip.Addr) (string, error) {
	var proof string
	ticket, err := s.changeOpen(ctx, id, func(ticket *Ticket, app *registry.App) {
		ticket.Strength = login.Strength()
		ticket.SessionID = login.ID
		ticket.Address = clientaddr.Text(address)
		if app.Proof {
			proof = token.Random()
			ticket.ProofHash = token.Hash(proof)
		}
	})
	if ticket.ProofHash != token.Hash(proof) { // of an attempt that another login overtook
		proof = ""
	}
	return weburl.AddQuery(ticket.Return, map[string]string{"loginProof": proof}), err
}

// changeOpen has a scope of its own. Once a ticket is no longer open, it is in that of its user.
func (s *Service) changeOpen(ctx context.Context, id string, change func(*Ticket, *registry.App)) (ticket Ticket, err error) {
	err = s.store.UpdateIn(ctx, store.OfTopic("login URL "+id), func(tx *store.Tx) (err error) {
		var app *registry.App
		if ticket, app, err = s.find(tx.Reader, id); err != nil || !s.IsOpen(ticket) {
			return err
		}
		ticket.NotAfter = s.env.Now().Add(loginTokenLifetime)
		change(&ticket, app)
		return s.save(tx, id, ticket)
	})
	return ticket, err
}
