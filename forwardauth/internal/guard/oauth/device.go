package oauth

import (
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/zitadel/oidc/v3/pkg/oidc"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// This file is the device's side of the device authorization grant (RFC 8628). The user's side is in usercode.go.

const (
	deviceGrantType    = string(oidc.GrantTypeDeviceCode)
	deviceCodeLifetime = 10 * time.Minute
	pollInterval       = 5 * time.Second
	// pollLeeway avoids slow_down for a device that keeps the interval, but whose previous poll was delayed.
	pollLeeway = time.Second
)

var (
	errAuthorizationPending = newError("authorization_pending", "the user has not answered yet; poll again after the interval")
	errSlowDown             = newError("slow_down", "the poll came too soon; add 5 seconds to the interval")
	errDeviceDenied         = newError("access_denied", "the user denied the request")
	errDeviceCodeExpired    = newError("expired_token", "the device code has expired")
)

// deviceTicket is the stored record of a device's request. It is removed when the device gets its tokens.
type deviceTicket struct {
	// Code has a session ID once a user has approved the request.
	Code      authCode  `json:"code"`
	Denied    bool      `json:"denied,omitempty"`
	CodeHash  string    `json:"device_code_hash"`
	From      string    `json:"from"` // the device's IP address
	ExpiresAt time.Time `json:"expires_at"`
}

// deviceTickets are keyed by user code.
const deviceTickets store.Ticket[deviceTicket] = "device code"

func (t deviceTicket) isPending() bool { return !t.Denied && t.Code.SessionID == "" }

func (t deviceTicket) matches(app *registry.App, deviceCode string) bool {
	return t.Code.App == app.Name && token.Equal(t.CodeHash, token.Hash(deviceCode))
}

// newDeviceCode returns "USERCODE.EXPIRY.SECRET". With the user code inside, one row serves
// both codes. With the expiry inside, no row has to be kept just to answer expired_token.
func newDeviceCode(userCode string, expiresAt time.Time) string {
	return fmt.Sprintf("%s.%d.%s", userCode, expiresAt.UnixMilli(), token.Random()+token.Random())
}

func splitDeviceCode(deviceCode string) (userCode string, expiresAt time.Time, hasExpiry bool) {
	userCode, rest, _ := strings.Cut(deviceCode, ".")
	expiry, _, _ := strings.Cut(rest, ".")
	millis, err := strconv.ParseInt(expiry, 10, 64)
	return userCode, time.UnixMilli(millis), err == nil
}

// deviceRateLimits bound the number of stored requests. Anyone who knows the name of
// a public app can make one, so such an app also has a lower limit for each network.
func deviceRateLimits(app *registry.App, address netip.Addr) []store.Bucket {
	perApp := store.Bucket{Name: "devices " + app.Name, Burst: 1000, Refill: time.Second}
	if !app.Public() {
		return []store.Bucket{perApp}
	}
	perNetwork := store.Bucket{Name: perApp.Name + " " + clientaddr.Network(address).String(), Burst: 60, Refill: 10 * time.Second}
	return []store.Bucket{perApp, perNetwork}
}

// AuthorizeDevice starts a device flow. The user enters the user code at verificationURI.
func (s *Server) AuthorizeDevice(ctx context.Context, r Request, verificationURI string) (*oidc.DeviceAuthorizationResponse, error) {
	c, err := s.checkClient(ctx, r)
	if err != nil {
		return nil, err
	}
	if !c.allowsGrantType(deviceGrantType) {
		return nil, newError("unauthorized_client", "the app lacks the grant device_code")
	}
	audiences, invalid := requestedAudiences(c.app, r.Form)
	if invalid != nil {
		return nil, invalid
	}
	ticket := deviceTicket{
		Code: authCode{
			Client:    store.Client{App: c.app.Name},
			Scopes:    c.app.Grantable(strings.Fields(r.Form.Get("scope"))),
			Audiences: audiences,
		},
		From:      clientaddr.Text(r.Address),
		ExpiresAt: s.env.Now().Add(deviceCodeLifetime),
	}
	deviceCode, err := s.saveDeviceTicket(ctx, ticket, deviceRateLimits(c.app, r.Address))
	if err != nil {
		return nil, err
	}
	userCode, _, _ := splitDeviceCode(deviceCode)
	return &oidc.DeviceAuthorizationResponse{
		DeviceCode:              deviceCode,
		UserCode:                userCode,
		VerificationURI:         verificationURI,
		VerificationURIComplete: verificationURI + "?user_code=" + userCode,
		ExpiresIn:               int(deviceCodeLifetime.Seconds()),
		Interval:                int(pollInterval.Seconds()),
	}, nil
}

// saveDeviceTicket stores a ticket under a new user code, and returns its device code.
func (s *Server) saveDeviceTicket(ctx context.Context, ticket deviceTicket, rateLimits []store.Bucket) (string, error) {
	// Check without a lock first, so that a client that is over its limit does not wait for one.
	if err := s.limits.Check(s.store.Read(ctx), rateLimits...); err != nil {
		return "", err
	}
	var deviceCode string
	err := s.store.UpdateIn(ctx, store.TopicScope("devices "+ticket.Code.App), func(tx *store.Tx) error {
		for _, limit := range rateLimits {
			if err := s.limits.Consume(tx, limit); err != nil {
				return err
			}
		}
		userCode, err := s.unusedUserCode(tx)
		if err != nil {
			return err
		}
		deviceCode = newDeviceCode(userCode, ticket.ExpiresAt)
		ticket.CodeHash = token.Hash(deviceCode)
		return deviceTickets.PutFor(tx, ticket.Code.Client, userCode, "", ticket, ticket.ExpiresAt)
	})
	if err != nil {
		return "", err
	}
	return deviceCode, nil
}

func (s *Server) exchangeDeviceCode(ctx context.Context, c client, r Request) (*TokenResponse, error) {
	if err := r.require("device_code"); err != nil {
		return nil, err
	}
	authorized, err := s.poll(ctx, c.app, r.Form)
	if isGone(err) {
		return nil, invalidGrant("the device code is unknown or was used before, or its session has ended")
	}
	if err != nil {
		return nil, err
	}
	return s.mintTokens(c.app, authorized)
}

// poll creates the grant if a user has approved the device's request. Otherwise its error tells the device what to do.
func (s *Server) poll(ctx context.Context, app *registry.App, form url.Values) (*authorization, error) {
	deviceCode := form.Get("device_code")
	userCode, expiresAt, hasExpiry := splitDeviceCode(deviceCode)
	if hasExpiry && !s.env.Now().Before(expiresAt) {
		return nil, errDeviceCodeExpired
	}
	ticket, err := deviceTickets.Get(s.store.Read(ctx), userCode, s.env.Now())
	if err != nil {
		return nil, err
	}
	// A real user code with a wrong secret must look like an unknown one, or user codes could be guessed here.
	if !ticket.matches(app, deviceCode) {
		return nil, store.ErrNotFound
	}
	if ticket.Denied {
		return nil, errDeviceDenied
	}
	if ticket.isPending() {
		return nil, s.pendingError(ctx, deviceCode)
	}
	lockScope, err := deviceTickets.Scope(s.store.Read(ctx), userCode, s.env.Now())
	if err != nil {
		return nil, err
	}
	var authorized *authorization
	err = s.store.UpdateIn(ctx, lockScope, func(tx *store.Tx) error {
		ticket, err := deviceTickets.Take(tx, userCode, s.env.Now())
		if err != nil {
			return err
		}
		if !ticket.matches(app, deviceCode) {
			return store.ErrNotFound
		}
		authorized, err = s.createGrant(tx, app, ticket.Code, form)
		return err
	})
	if err != nil {
		return nil, err
	}
	return authorized, nil
}

// pendingError returns the response to a poll for a request that no user has answered yet.
func (s *Server) pendingError(ctx context.Context, deviceCode string) error {
	err := s.countPoll(ctx, deviceCode)
	if refusal.As(err) != nil {
		return errSlowDown
	}
	if err != nil {
		return err
	}
	return errAuthorizationPending
}

// countPoll enforces the polling interval. A poll that comes too soon causes no write.
func (s *Server) countPoll(ctx context.Context, deviceCode string) error {
	limit := store.Bucket{Name: "poll " + deviceCode, Burst: 1, Refill: pollInterval - pollLeeway}
	if err := s.limits.Check(s.store.Read(ctx), limit); err != nil {
		return err
	}
	return s.store.UpdateIn(ctx, store.TopicScope(limit.Name), func(tx *store.Tx) error {
		return s.limits.Consume(tx, limit)
	})
}
