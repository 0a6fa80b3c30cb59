package servicelogin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

type validity struct {
	NotBefore string `json:"notBefore"`
	NotAfter  string `json:"notAfter"`
	Renew     string `json:"renew,omitempty"`
}

func validBetween(from, until time.Time, renew string) validity {
	return validity{NotBefore: from.UTC().Format(time.RFC3339), NotAfter: until.UTC().Format(time.RFC3339), Renew: renew}
}

// call is the body of either request.
type call struct {
	Return       struct{ URL, Via string }
	LoginToken   string
	LoginProof   string
	ServiceToken string
}

// refused is an answer with reasons, as opposed to something broken.
type refused map[string]string

func (r refused) Error() string { return fmt.Sprint(map[string]string(r)) }

// Mount adds the routes that applications call.
func (s *Service) Mount(router *web.Router) {
	router.Program("POST /begin-auth", s.serve(s.begin))
	router.Program("POST /verify", s.serve(s.verify))
}

func (s *Service) serve(answer func(context.Context, *registry.App, call) (any, error)) web.Handler {
	return func(v *web.Visit) error {
		secret := identity.Bearer(v.Header.Get("Authorization"))
		app := s.env.Snapshot().AppWithSecret(secret)
		if err := s.limits.GuardSecret(v.Context(), "", v.Address, app != nil, secret); err != nil {
			return err
		}
		if app == nil {
			return refusal.New(http.StatusUnauthorized, "Send the app's secret as a bearer token.")
		}
		request, err := readCall(v)
		if err != nil {
			return err
		}
		body, err := answer(v.Context(), app, request)
		if reasons, is := errors.AsType[refused](err); is {
			v.Send(http.StatusBadRequest, MediaType, map[string]refused{"reasons": reasons})
			return nil
		}
		if err == nil {
			v.Send(http.StatusOK, MediaType, body)
		}
		return err
	}
}

func readCall(v *web.Visit) (request call, err error) {
	if !acceptsVersionOne(strings.Join(v.Header["Accept"], ",")) {
		return request, refusal.New(http.StatusNotAcceptable, "This server speaks version 1 only.")
	}
	if sent, _, _ := mime.ParseMediaType(v.Header.Get("Content-Type")); sent != MediaType && sent != web.JSON {
		return request, refusal.New(http.StatusUnsupportedMediaType, "Send %s or %s.", MediaType, web.JSON)
	}
	data, err := v.ReadBody()
	if err != nil {
		return request, err
	}
	if err := json.Unmarshal(data, &request); err != nil {
		return request, web.BadBody(err)
	}
	return request, nil
}

// acceptsVersionOne is false only if the caller names versions, and 1 is not among them.
func acceptsVersionOne(accept string) bool {
	named := false
	for item := range strings.SplitSeq(accept, ",") {
		if mediaType, parameters, _ := mime.ParseMediaType(item); mediaType == MediaType {
			named = true
			if cmp.Or(parameters["version"], "1") == "1" {
				return true
			}
		}
	}
	return !named
}

func (s *Service) begin(ctx context.Context, app *registry.App, request call) (any, error) {
	back, err := weburl.Parse(request.Return.URL)
	switch {
	case cmp.Or(request.Return.Via, "redirect") != "redirect":
		return nil, refusal.Invalid(`return.via must be "redirect".`)
	case err != nil || app.URL == "" || !back.Under(app.Home) || len(request.Return.URL) > maxReturnURL:
		return nil, refusal.Invalid(`return.url must lie under the app's "url" (%s), and hold at most %d bytes.`, app.URL, maxReturnURL)
	}
	loginToken := token.Random()
	now := s.env.Now()
	ticket := Ticket{App: app.Name, Return: back.String(), NotAfter: now.Add(loginTokenLifetime)}
	return map[string]any{
			"loginToken": loginToken,
			"valid":      validBetween(now, ticket.NotAfter, ""),
			"loginUrl":   s.env.Settings.URL + "/login/" + ticketID(loginToken),
		}, s.store.UpdateIn(ctx, store.OfTopic("begin "+app.Name), func(tx *store.Tx) error {
			if err := s.limits.Ration(tx, store.Bucket{Name: "begin " + app.Name, Burst: 2000, Refill: 100 * time.Millisecond}); err != nil {
				return err
			}
			return s.save(tx, ticketID(loginToken), ticket)
		})
}

// WriteLogout is the body that tells an app that one of its service tokens has ended.
func (s *Service) WriteLogout(_ *registry.App, notice session.LogoutNotice) (mediaType string, body []byte, err error) {
	body, err = json.Marshal(map[string]string{"serviceToken": s.sessions.ServiceToken(notice.GrantID)})
	return MediaType, body, err
}
