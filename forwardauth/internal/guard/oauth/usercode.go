package oauth

import (
	"context"
	"crypto/rand"
	"errors"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A user code is two groups of consonants, such as WDJB-MJHT. There are 20^8 of them (RFC 8628, section 6.1).
const (
	userCodeAlphabet    = "BCDFGHJKLMNPQRSTVWXZ"
	userCodeGroupLength = 4
)

var errNoSuchDevice = refusal.Invalid(
	"No device is waiting with that code. Check it; if it is right, it has expired or was used, so start again on the device.",
)

func lockUserCode(tx *store.Tx, userCode string) { tx.Lock("user code " + userCode) }

func randomUserCode() (string, error) {
	letters := make([]byte, 2*userCodeGroupLength)
	for i := range letters {
		index, err := rand.Int(rand.Reader, big.NewInt(int64(len(userCodeAlphabet))))
		if err != nil {
			return "", err
		}
		letters[i] = userCodeAlphabet[index.Int64()]
	}
	return normalizeUserCode(string(letters)), nil
}

// unusedUserCode returns a user code that no request has, and locks it.
func (s *Server) unusedUserCode(tx *store.Tx) (string, error) {
	for {
		userCode, err := randomUserCode()
		if err != nil {
			return "", err
		}
		lockUserCode(tx, userCode)
		taken, err := deviceTickets.Exists(tx.Reader, userCode, s.env.Now())
		if err != nil {
			return "", err
		}
		if !taken {
			return userCode, nil
		}
	}
}

// normalizeUserCode returns the stored form of a code that was typed in any case, with any spaces and dashes.
func normalizeUserCode(typed string) string {
	letters := strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Dash, r) {
			return -1
		}
		return unicode.ToUpper(r)
	}, typed)
	split := min(len(letters), userCodeGroupLength)
	return letters[:split] + "-" + letters[split:]
}

// DeviceRequest is what a user is asked to approve.
type DeviceRequest struct {
	App      *registry.App
	UserCode string
	Scopes   []string
	// Offline means that the grant may outlive the session.
	Offline bool
	From    string // the device's IP address
	// Outcome is the result of the app's access rules for this user.
	Outcome policy.Outcome
}

// DeviceAnswer is a user's answer to a DeviceRequest.
type DeviceAnswer int

// NoAnswer only looks the request up. Approve and Deny are final.
const (
	NoAnswer DeviceAnswer = iota
	Approve
	Deny
)

// AnswerDevice finds the request for a user code, and records the user's answer if the
// app's rules allow that user. Wrong codes are rate limited by user and by network.
func (s *Server) AnswerDevice(
	ctx context.Context,
	typed string,
	login *session.Login,
	address netip.Addr,
	answer DeviceAnswer,
) (DeviceRequest, error) {
	request := DeviceRequest{UserCode: normalizeUserCode(typed)}
	err := s.store.UpdateIn(ctx, store.UserScope(login.UserID), func(tx *store.Tx) error {
		ticket, app, err := s.findPendingDevice(tx, request.UserCode, login, address)
		if err != nil {
			return err
		}
		subject := s.sessions.Subject(login)
		request.App = app
		request.Scopes = app.GrantableTo(subject, ticket.Code.Scopes)
		request.From = ticket.From
		request.Offline = app.Offline > 0 && slices.Contains(request.Scopes, oidc.ScopeOfflineAccess)
		request.Outcome = app.Decide(subject, address).Outcome
		if answer == NoAnswer || request.Outcome != policy.Allow {
			return nil
		}
		var action string
		switch answer {
		case Approve:
			action = "device.approve"
			ticket.Code.SessionID = login.ID
			ticket.Code.Address = clientaddr.Text(address)
			ticket.Code.Strength = login.Strength()
			// The scopes are fixed now. The device chooses when to poll, and must not gain any by waiting.
			ticket.Code.Scopes = request.Scopes
		default:
			action = "device.deny"
			ticket.Denied = true
		}
		if err := deviceTickets.PutFor(tx, ticket.Code.Client, request.UserCode, login.UserID, ticket, ticket.ExpiresAt); err != nil {
			return err
		}
		return s.audit.Record(tx, audit.Actor{Name: login.User.Name, Address: address}, action, app.Name, "asked from "+ticket.From)
	})
	return request, err
}

// findPendingDevice locks and returns the unanswered request for a user code. If there is none, it counts a wrong guess.
func (s *Server) findPendingDevice(
	tx *store.Tx,
	userCode string,
	login *session.Login,
	address netip.Addr,
) (deviceTicket, *registry.App, error) {
	guessLimits := []store.Bucket{
		{Name: "user codes of " + login.UserID, Burst: 10, Refill: time.Minute},
		{Name: "user codes from " + clientaddr.Network(address).String(), Burst: 50, Refill: 10 * time.Second},
	}
	lockUserCode(tx, userCode)
	if err := s.limits.Check(tx.Reader, guessLimits...); err != nil {
		return deviceTicket{}, nil, err
	}
	ticket, err := deviceTickets.Get(tx.Reader, userCode, s.env.Now())
	if errors.Is(err, store.ErrNotFound) {
		return deviceTicket{}, nil, s.rejectGuess(tx, guessLimits)
	}
	if err != nil {
		return deviceTicket{}, nil, err
	}
	app := s.env.Snapshot().App(ticket.Code.App)
	if !ticket.isPending() || app == nil || !slices.Contains(app.Grants, config.GrantDevice) {
		return deviceTicket{}, nil, s.rejectGuess(tx, guessLimits)
	}
	return ticket, app, nil
}

// rejectGuess counts a wrong user code, and returns a refusal that still commits the count.
func (s *Server) rejectGuess(tx *store.Tx, guessLimits []store.Bucket) error {
	if err := tx.Throttles().Spend(s.env.Now(), guessLimits...); err != nil {
		return err
	}
	return store.CommitAnyway{Err: errNoSuchDevice}
}
