// Package servicelogin is a ticket protocol similar to CAS, for applications that
// want sign-in without an OpenID Connect library. docs/apps.md gives the wire format.
//
// An app calls /begin-auth, which creates a [Ticket] and returns a login token and a
// login URL. The user signs in at that URL, where package portal calls [Service.Complete].
// The app then calls /verify to exchange the login token for a service token, and calls
// it again from time to time to extend that token. [Service.Mount] adds both endpoints.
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

// MediaType is the content type of the protocol's requests and responses.
const MediaType = "application/x-login-box+json"

const (
	loginTokenLifetime = 5 * time.Minute
	// verifyRetryWindow is how long an app can repeat a verification whose response it lost.
	verifyRetryWindow = 30 * time.Second
	// expiredTicketRetention is how long an expired login URL still redirects to its app.
	expiredTicketRetention = 24 * time.Hour
	serviceTokenLifetime   = time.Hour
	maxReturnURL           = 2048
)

// The reasons for which a token is refused.
const (
	expired   = "expired"
	pending   = "pending"
	loggedOut = "logged-out"
)

// Ticket is the stored state of one sign-in, from /begin-auth to its verification.
type Ticket struct {
	App       string          `json:"app"`
	Return    string          `json:"return"`
	NotAfter  time.Time       `json:"not_after"`
	SessionID string          `json:"session_id,omitempty"` // set once someone has signed in
	Address   string          `json:"address,omitempty"`    // the IP address that they signed in from
	ProofHash string          `json:"proof_hash,omitempty"`
	GrantID   string          `json:"grant_id,omitempty"` // set once it is verified
	Verified  *verifyResponse `json:"verified,omitempty"`
	session.Strength
}

// tickets are keyed by the ID in the login URL. That ID is a hash of the login
// token, so the URL does not reveal the token.
const tickets store.Ticket[Ticket] = "service login"

var errUnknownTicket = refusal.NotFound("This sign-in link is wrong or too old. Go back to the application and start again.")

func ticketID(loginToken string) string { return token.ShortHash("login URL " + loginToken) }

// Service serves the protocol. It is safe for concurrent use.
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
	return tickets.PutFor(tx, store.Client{App: ticket.App}, id, "", ticket, ticket.NotAfter.Add(expiredTicketRetention))
}

// Ticket returns the ticket for the ID in a login URL, and its app.
func (s *Service) Ticket(ctx context.Context, id string) (Ticket, *registry.App, error) {
	return s.find(s.store.Read(ctx), id)
}

func (s *Service) find(reader *store.Reader, id string) (Ticket, *registry.App, error) {
	ticket, err := tickets.Get(reader, id, s.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		return Ticket{}, nil, errUnknownTicket
	}
	if err != nil {
		return Ticket{}, nil, err
	}
	app := s.env.Snapshot().App(ticket.App)
	if app == nil {
		return Ticket{}, nil, errUnknownTicket
	}
	return ticket, app, nil
}

// IsOpen reports whether a ticket still waits for someone to sign in.
func (s *Service) IsOpen(ticket Ticket) bool {
	return ticket.SessionID == "" && s.env.Now().Before(ticket.NotAfter)
}

// Renew restarts the lifetime of an open ticket. Call it when the user submits a credential.
func (s *Service) Renew(ctx context.Context, id string) error {
	ticket, _, err := s.Ticket(ctx, id)
	if err != nil {
		return err
	}
	// Anyone who has the login URL can cause a renewal, so a ticket is written at most once a second.
	justRenewed := ticket.NotAfter.Sub(s.env.Now()) > loginTokenLifetime-time.Second
	if !s.IsOpen(ticket) || justRenewed {
		return nil
	}
	_, err = s.updateIfOpen(ctx, id, func(*Ticket, *registry.App) {})
	return err
}

// Complete binds an open ticket to a login, and returns where to send the browser.
func (s *Service) Complete(ctx context.Context, id string, login *session.Login, address netip.Addr) (string, error) {
	var proof string
	ticket, err := s.updateIfOpen(ctx, id, func(ticket *Ticket, app *registry.App) {
		ticket.Strength = login.Strength()
		ticket.SessionID = login.ID
		ticket.Address = clientaddr.Text(address)
		if app.Proof {
			proof = token.Random()
			ticket.ProofHash = token.Hash(proof)
		}
	})
	if err != nil {
		return "", err
	}
	// The proof may be left from an attempt that was retried after another sign-in completed the ticket.
	if ticket.ProofHash != token.Hash(proof) {
		proof = ""
	}
	return weburl.AddQuery(ticket.Return, map[string]string{"loginProof": proof}), nil
}

// updateIfOpen changes and renews a ticket if it is still open, and returns the ticket in either case.
// An open ticket has no user yet, so it has its own lock scope. Later changes lock its user.
func (s *Service) updateIfOpen(ctx context.Context, id string, change func(*Ticket, *registry.App)) (Ticket, error) {
	var ticket Ticket
	err := s.store.UpdateIn(ctx, store.TopicScope("login URL "+id), func(tx *store.Tx) error {
		found, app, err := s.find(tx.Reader, id)
		if err != nil {
			return err
		}
		ticket = found
		if !s.IsOpen(ticket) {
			return nil
		}
		ticket.NotAfter = s.env.Now().Add(loginTokenLifetime)
		change(&ticket, app)
		return s.save(tx, id, ticket)
	})
	return ticket, err
}
