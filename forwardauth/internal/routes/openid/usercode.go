package openid

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A user code is two groups of consonants, such as WDJB-MJHT: one of 20^8.
const userCodeGroup = 4

var errNoSuchDevice = refusal.Invalid(
	"No device is waiting with that code. Check it; if it is right, it has expired or was used, so start again on the device.",
)

func lockUserCode(tx *store.Tx, userCode string) { tx.Lock("user code " + userCode) }

func (p *Provider) freeUserCode(tx *store.Tx) (string, error) {
	for {
		userCode, err := op.NewUserCode([]rune(op.CharSetBase20), 2*userCodeGroup, userCodeGroup)
		if err != nil {
			return "", err
		}
		lockUserCode(tx, userCode)
		if taken, err := deviceTickets.Exists(tx.Reader, userCode, p.env.Now()); !taken {
			return userCode, err
		}
	}
}

// spellUserCode forgives case, spaces and dashes.
func spellUserCode(typed string) string {
	letters := strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Dash, r) {
			return -1
		}
		return unicode.ToUpper(r)
	}, typed)
	cut := min(len(letters), userCodeGroup)
	return letters[:cut] + "-" + letters[cut:]
}

// DeviceRequest is what a person is asked to approve.
type DeviceRequest struct {
	App      *registry.App
	UserCode string
	Scopes   []string
	// Offline says that the grant may outlive the session.
	Offline bool
	From    string // the device's address
	// Outcome is the app's verdict on the person.
	Outcome policy.Outcome
}

// DeviceAnswer is a person's.
type DeviceAnswer int

// With NoAnswer, they only look.
const (
	NoAnswer DeviceAnswer = iota
	Approve
	Deny
)

// AnswerDevice finds the request behind a code that someone typed, and records
// their answer if the app admits them. A wrong code counts against them.
func (p *Provider) AnswerDevice(
	ctx context.Context,
	typed string,
	login *session.Login,
	address netip.Addr,
	answer DeviceAnswer,
) (request DeviceRequest, err error) {
	request.UserCode = spellUserCode(typed)
	guesses := []store.Bucket{
		{Name: "user codes of " + login.UserID, Burst: 10, Refill: time.Minute},
		{Name: "user codes from " + clientaddr.Network(address).String(), Burst: 50, Refill: 10 * time.Second},
	}
	err = p.store.UpdateIn(ctx, store.OfUser(login.UserID), func(tx *store.Tx) error {
		lockUserCode(tx, request.UserCode)
		if err := p.limits.Check(tx.Reader, guesses...); err != nil {
			return err
		}
		ticket, err := deviceTickets.Get(tx.Reader, request.UserCode, p.env.Now())
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		app := p.env.Snapshot().App(ticket.Code.App)
		if err != nil || !ticket.isOpen() || app == nil || !slices.Contains(app.Grants, config.GrantDevice) {
			if err := tx.Throttles().Spend(p.env.Now(), guesses...); err != nil {
				return err
			}
			return store.Kept{Err: errNoSuchDevice}
		}
		who := p.sessions.Subject(login)
		request.App = app
		request.Scopes = app.GrantableTo(who, ticket.Code.Scopes)
		request.From = ticket.From
		request.Offline = app.Offline > 0 && slices.Contains(request.Scopes, oidc.ScopeOfflineAccess)
		request.Outcome = app.Decide(who, address).Outcome
		if answer == NoAnswer || request.Outcome != policy.Allow {
			return nil
		}
		action := "device.deny"
		ticket.Denied = answer == Deny
		if !ticket.Denied {
			action = "device.approve"
			ticket.Code.SessionID = login.ID
			ticket.Code.Address = clientaddr.Text(address)
			ticket.Code.Strength = login.Strength()
			ticket.Code.Scopes = request.Scopes // the device chooses when to poll, and must not gain by waiting
		}
		if err := deviceTickets.PutFor(tx, ticket.Code.Client, request.UserCode, login.UserID, ticket, ticket.ExpiresAt); err != nil {
			return err
		}
		return p.audit.Record(tx, audit.Actor{Name: login.User.Name, Address: address}, action, app.Name, "asked from "+ticket.From)
	})
	return request, err
}
