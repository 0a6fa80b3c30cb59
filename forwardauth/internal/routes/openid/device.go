package openid

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// The device grant (RFC 8628), as the device sees it. The person's half is in usercode.go.

const (
	deviceLifetime = 10 * time.Minute
	pollInterval   = 5 * time.Second
	// pollLeeway spares a punctual device whose last poll was held up on its way.
	pollLeeway = time.Second
)

// deviceTicket is one device's request, until it has its tokens.
type deviceTicket struct {
	// Code has a session once someone approves.
	Code      authCode  `json:"code"`
	Denied    bool      `json:"denied,omitempty"`
	CodeHash  string    `json:"device_code_hash"`
	From      string    `json:"from"` // the device's address
	ExpiresAt time.Time `json:"expires_at"`
}

// deviceTickets are found by their user code.
const deviceTickets store.Ticket[deviceTicket] = "device code"

func (t deviceTicket) isOpen() bool { return !t.Denied && t.Code.SessionID == "" }

// A device code is "USERCODE.EXPIRY.SECRET". So one row serves both codes, and
// none has to be kept only to say that a code has expired.
func newDeviceCode(userCode string, expiresAt time.Time) string {
	return fmt.Sprintf("%s.%d.%s", userCode, expiresAt.UnixMilli(), token.Random()+token.Random())
}

func splitDeviceCode(deviceCode string) (userCode string, expiresAt time.Time, ok bool) {
	userCode, rest, _ := strings.Cut(deviceCode, ".")
	expiry, _, _ := strings.Cut(rest, ".")
	millis, err := strconv.ParseInt(expiry, 10, 64)
	return userCode, time.UnixMilli(millis), err == nil
}

// deviceRations bound what is stored. A public app's name is all that a stranger
// needs, so there one address gets only a share.
func deviceRations(app *registry.App, address netip.Addr) []store.Bucket {
	rations := []store.Bucket{{Name: "devices " + app.Name, Burst: 1000, Refill: time.Second}}
	if app.Public() {
		rations = append(
			rations,
			store.Bucket{Name: "devices " + app.Name + " " + clientaddr.Network(address).String(), Burst: 60, Refill: 10 * time.Second},
		)
	}
	return rations
}

// DeviceAuthorization implements op.Server.
func (p *Provider) DeviceAuthorization(ctx context.Context, r *op.ClientRequest[oidc.DeviceAuthorizationRequest]) (*op.Response, error) {
	app := appOf(r.Client)
	if !slices.Contains(app.Grants, config.GrantDevice) {
		return nil, oidc.ErrUnauthorizedClient().WithDescription("the app lacks the grant device_code")
	}
	audiences, fault := askedAudiences(app, r.Form)
	if fault != nil {
		return nil, fault
	}
	address, _ := ctx.Value(addressKey{}).(netip.Addr)
	ticket := deviceTicket{
		Code: authCode{
			Client:    store.Client{App: app.Name},
			Scopes:    app.Grantable(strings.Fields(r.Data.Scopes.String())),
			Audiences: audiences,
		},
		From: clientaddr.Text(address), ExpiresAt: p.env.Now().Add(deviceLifetime),
	}
	answer := oidc.DeviceAuthorizationResponse{
		VerificationURI: p.env.Settings.URL + DevicePath, ExpiresIn: int(deviceLifetime.Seconds()), Interval: int(pollInterval.Seconds()),
	}
	rations := deviceRations(app, address)
	// Look first: whoever is past their limit should not queue for a lock.
	if err := p.limits.Check(p.store.Read(ctx), rations...); err != nil {
		return p.respond(nil, err)
	}
	return p.respond(&answer, p.store.UpdateIn(ctx, store.OfTopic("devices "+app.Name), func(tx *store.Tx) (err error) {
		for _, ration := range rations {
			if err := p.limits.Ration(tx, ration); err != nil {
				return err
			}
		}
		if answer.UserCode, err = p.freeUserCode(tx); err != nil {
			return err
		}
		answer.DeviceCode = newDeviceCode(answer.UserCode, ticket.ExpiresAt)
		answer.VerificationURIComplete = answer.VerificationURI + "?user_code=" + answer.UserCode
		ticket.CodeHash = token.Hash(answer.DeviceCode)
		return deviceTickets.PutFor(tx, ticket.Code.Client, answer.UserCode, "", ticket, ticket.ExpiresAt)
	}))
}

// DeviceToken implements op.Server.
func (p *Provider) DeviceToken(ctx context.Context, r *op.ClientRequest[oidc.DeviceAccessTokenRequest]) (*op.Response, error) {
	answer, err := p.poll(ctx, appOf(r.Client), r.Data.DeviceCode, r.Form)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, session.ErrEnded) {
		err = invalidGrant("the device code is unknown or was used before, or its session has ended")
	}
	return p.respond(answer, err)
}

func (p *Provider) poll(ctx context.Context, app *registry.App, deviceCode string, form url.Values) (any, error) {
	userCode, expiresAt, ok := splitDeviceCode(deviceCode)
	if ok && !p.env.Now().Before(expiresAt) {
		return nil, oidc.ErrExpiredDeviceCode()
	}
	// A right user code with a wrong secret must look like any unknown one, or it could be guessed here.
	isOwn := func(t deviceTicket) bool {
		return t.Code.App == app.Name && token.Equal(t.CodeHash, token.Hash(deviceCode))
	}
	ticket, err := deviceTickets.Get(p.store.Read(ctx), userCode, p.env.Now())
	switch {
	case err != nil:
		return nil, err
	case !isOwn(ticket):
		return nil, store.ErrNotFound
	case ticket.Denied:
		return nil, oidc.ErrAccessDenied()
	case ticket.isOpen():
		return nil, p.keepWaiting(ctx, deviceCode)
	}
	scope, err := deviceTickets.Scope(p.store.Read(ctx), userCode, p.env.Now())
	if err != nil {
		return nil, err
	}
	var grant *store.Grant
	var login *session.Login
	var audiences []string
	err = p.store.UpdateIn(ctx, scope, func(tx *store.Tx) (err error) {
		if ticket, err = deviceTickets.Take(tx, userCode, p.env.Now()); err != nil {
			return err
		}
		if !isOwn(ticket) {
			return store.ErrNotFound
		}
		if audiences, err = ticket.Code.aim(app, form); err != nil {
			return err
		}
		grant, login, err = p.grantFor(tx, app, ticket.Code)
		return err
	})
	if err != nil {
		return nil, err
	}
	grant.Audiences = audiences
	return p.tokensFor(app, grant, login, grant.Scopes, "")
}

// keepWaiting answers a poll that nobody has decided on. One that comes too soon writes nothing.
func (p *Provider) keepWaiting(ctx context.Context, deviceCode string) error {
	pace := store.Bucket{Name: "poll " + deviceCode, Burst: 1, Refill: pollInterval - pollLeeway}
	err := p.limits.Check(p.store.Read(ctx), pace)
	if err == nil {
		err = p.store.UpdateIn(ctx, store.OfTopic(pace.Name), func(tx *store.Tx) error { return p.limits.Ration(tx, pace) })
	}
	switch {
	case err == nil:
		return oidc.ErrAuthorizationPending()
	case refusal.As(err) != nil:
		return oidc.ErrSlowDown()
	}
	return err
}
