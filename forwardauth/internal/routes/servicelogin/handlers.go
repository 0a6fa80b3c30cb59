package servicelogin

import (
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

// validity is the period in which a token is valid.
type validity struct {
	NotBefore string `json:"notBefore"`
	NotAfter  string `json:"notAfter"`
	Renew     string `json:"renew,omitempty"`
}

func validBetween(from, until time.Time, renew string) validity {
	return validity{NotBefore: from.UTC().Format(time.RFC3339), NotAfter: until.UTC().Format(time.RFC3339), Renew: renew}
}

// requestBody is the body of a request to either endpoint.
type requestBody struct {
	Return struct {
		URL string
		Via string
	}
	LoginToken   string
	LoginProof   string
	ServiceToken string
}

// tokenError refuses a token. It maps the name of the token's field to the reason, and is sent to the app.
type tokenError map[string]string

func (e tokenError) Error() string { return fmt.Sprint(map[string]string(e)) }

// Mount adds the routes that applications call.
func (s *Service) Mount(router *web.Router) {
	router.Program("POST /begin-auth", s.serve(s.begin))
	router.Program("POST /verify", s.serve(s.verify))
}

// serve returns a handler that authenticates the app, reads the request and sends the endpoint's result.
func (s *Service) serve(endpoint func(context.Context, *registry.App, requestBody) (any, error)) web.Handler {
	return func(v *web.Visit) error {
		secret := identity.Bearer(v.Header.Get("Authorization"))
		app := s.env.Snapshot().AppWithSecret(secret)
		if err := s.limits.LimitSecretAttempts(v.Context(), "", v.Address, app != nil, secret); err != nil {
			return err
		}
		if app == nil {
			return refusal.New(http.StatusUnauthorized, "Send the app's secret as a bearer token.")
		}
		request, err := readRequest(v)
		if err != nil {
			return err
		}
		body, err := endpoint(v.Context(), app, request)
		if reasons, ok := errors.AsType[tokenError](err); ok {
			v.Send(http.StatusBadRequest, MediaType, map[string]tokenError{"reasons": reasons})
			return nil
		}
		if err != nil {
			return err
		}
		v.Send(http.StatusOK, MediaType, body)
		return nil
	}
}

func readRequest(v *web.Visit) (requestBody, error) {
	var request requestBody
	if !acceptsVersionOne(strings.Join(v.Header["Accept"], ",")) {
		return request, refusal.New(http.StatusNotAcceptable, "This server speaks version 1 only.")
	}
	contentType, _, _ := mime.ParseMediaType(v.Header.Get("Content-Type"))
	if contentType != MediaType && contentType != web.JSON {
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

// acceptsVersionOne returns false only if the Accept header lists protocol versions and 1 is not among them.
func acceptsVersionOne(accept string) bool {
	listsVersions := false
	for item := range strings.SplitSeq(accept, ",") {
		mediaType, parameters, _ := mime.ParseMediaType(item)
		if mediaType != MediaType {
			continue
		}
		version := parameters["version"]
		if version == "" || version == "1" {
			return true
		}
		listsVersions = true
	}
	return !listsVersions
}

// beginResponse is the response of /begin-auth.
type beginResponse struct {
	LoginToken string   `json:"loginToken"`
	LoginURL   string   `json:"loginUrl"`
	Valid      validity `json:"valid"`
}

// begin creates a ticket.
func (s *Service) begin(ctx context.Context, app *registry.App, request requestBody) (any, error) {
	if request.Return.Via != "" && request.Return.Via != "redirect" {
		return nil, refusal.Invalid(`return.via must be "redirect".`)
	}
	returnURL, ok := parseReturnURL(app, request.Return.URL)
	if !ok {
		return nil, refusal.Invalid(`return.url must lie under the app's "url" (%s), and hold at most %d bytes.`, app.URL, maxReturnURL)
	}
	loginToken := token.Random()
	id := ticketID(loginToken)
	now := s.env.Now()
	ticket := Ticket{App: app.Name, Return: returnURL, NotAfter: now.Add(loginTokenLifetime)}
	limit := store.Bucket{Name: "begin " + app.Name, Burst: 2000, Refill: 100 * time.Millisecond}
	err := s.store.UpdateIn(ctx, store.TopicScope(limit.Name), func(tx *store.Tx) error {
		if err := s.limits.Consume(tx, limit); err != nil {
			return err
		}
		return s.save(tx, id, ticket)
	})
	if err != nil {
		return nil, err
	}
	return beginResponse{
		LoginToken: loginToken,
		LoginURL:   s.env.Settings.URL + "/login/" + id,
		Valid:      validBetween(now, ticket.NotAfter, ""),
	}, nil
}

// parseReturnURL returns the canonical form of a return URL, or false unless it is under the app's URL.
func parseReturnURL(app *registry.App, text string) (string, bool) {
	parsed, err := weburl.Parse(text)
	if err != nil {
		return "", false
	}
	if app.URL == "" || !parsed.Under(app.Home) || len(text) > maxReturnURL {
		return "", false
	}
	return parsed.String(), true
}

// WriteLogout returns the body of the request that tells an app that one of its service tokens has ended.
func (s *Service) WriteLogout(_ *registry.App, notice session.LogoutNotice) (mediaType string, body []byte, err error) {
	body, err = json.Marshal(map[string]string{"serviceToken": s.sessions.ServiceToken(notice.GrantID)})
	return MediaType, body, err
}
