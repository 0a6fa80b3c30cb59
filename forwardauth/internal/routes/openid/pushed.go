package openid

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	httphelper "github.com/zitadel/oidc/v3/pkg/http"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	pushPath      = "/par"
	pushedPrefix  = "urn:ietf:params:oauth:request_uri:"
	pushedPurpose = "pushed authorization request"
	// pushedLifetime has room for a login: the request is read again at each of its steps.
	pushedLifetime = 10 * time.Minute
)

// pushed is a pushed authorization request (RFC 9126). Anyone can push as a public
// app, so it travels sealed in its request_uri, and only its use is stored.
type pushed struct {
	ID      string `json:"i"`
	Query   string `json:"q"`
	Expires int64  `json:"x"`
	// AppTag ties the request to the app that pushed it, so that a later app of the same
	// name does not take it for its own. It is empty for an MCP client.
	AppTag string `json:"a,omitempty"`
}

const spentPushes store.Ticket[struct{}] = "spent pushed request"

// IsPushed reports whether a request_uri has the form of those that /par gives out.
func IsPushed(requestURI string) bool { return strings.HasPrefix(requestURI, pushedPrefix) }

func (p *Provider) servePush(w http.ResponseWriter, r *http.Request) {
	requestURI, err := p.push(r)
	if err != nil {
		op.WriteError(w, r, p.wireError(err), nil)
		return
	}
	httphelper.MarshalJSONWithStatus(w, map[string]any{"request_uri": requestURI, "expires_in": pushedLifetime.Seconds()}, http.StatusCreated)
}

func (p *Provider) push(r *http.Request) (requestURI string, err error) {
	if err := r.ParseForm(); err != nil {
		return "", oidc.ErrInvalidRequest().WithDescription("the body is not a form, or is too large")
	}
	query := r.PostForm
	credentials := op.ClientCredentials{
		ClientID:        query.Get("client_id"),
		ClientSecret:    query.Get("client_secret"),
		ClientAssertion: query.Get("client_assertion"),
	}
	if _, err := p.VerifyClient(
		r.Context(),
		&op.Request[op.ClientCredentials]{Method: r.Method, URL: r.URL, Header: r.Header, Form: query, Data: &credentials},
	); err != nil {
		return "", err
	}
	query.Del("client_secret")
	if query.Has("request_uri") {
		return "", oidc.ErrInvalidRequest().WithDescription("a pushed request cannot hold a request_uri")
	}
	request, err := p.ReadAuthRequest(query)
	if refused := refusal.As(err); refused != nil {
		return "", oidc.ErrInvalidRequest().WithDescription("%s", refused.Message)
	} else if err != nil {
		return "", err
	}
	if code, description := request.fault(); code != "" {
		return "", oauthError(code, description)
	}
	push := pushed{
		ID:      token.Random(),
		Query:   query.Encode(),
		Expires: p.env.Now().Add(pushedLifetime).Unix(),
		AppTag:  p.appTag(query.Get("client_id")),
	}
	sealed, err := p.keys.Vault().Seal(pushedPurpose, push)
	return pushedPrefix + sealed, err
}

// appTag changes with an app's secret, and is empty if there is no such app.
func (p *Provider) appTag(name string) string {
	snapshot := p.env.Snapshot()
	app := snapshot.App(name)
	if app == nil {
		return ""
	}
	return snapshot.SecretTag(p.keys.Vault(), app)
}

func oauthError(code, description string) error {
	var err oidc.Error
	setText(&err.ErrorType, code)
	return err.WithDescription("%s", description)
}

// setText fills a field whose type the library does not export.
func setText[T ~string](field *T, text string) { *field = T(text) }

// unpack returns the request that a query stands for: the one that was pushed,
// to which the browser can add nothing, or else the query itself.
func (p *Provider) unpack(query url.Values) (url.Values, *pushed, error) {
	sealed, is := strings.CutPrefix(query.Get("request_uri"), pushedPrefix)
	if !is {
		return query, nil, nil
	}
	var push pushed
	if p.keys.Vault().Open(pushedPurpose, sealed, &push) != nil || len(query["request_uri"]) > 1 {
		return nil, nil, refusal.Invalid("The application's request_uri is not one that Postern gave out.")
	}
	request, err := url.ParseQuery(push.Query)
	if err == nil && (query.Get("client_id") != request.Get("client_id") || len(query["client_id"]) > 1) {
		err = refusal.Invalid("The application's request_uri was given to another client.")
	}
	if err != nil {
		return nil, nil, err
	}
	if push.AppTag != p.appTag(request.Get("client_id")) {
		return nil, nil, refusal.Invalid("The application's request has expired. Go back to the application, and start again.")
	}
	return request, &push, nil
}

// checkPush refuses a pushed request that has expired, or has given its code.
func (p *Provider) checkPush(r *store.Reader, push *pushed) error {
	now := p.env.Now()
	if now.Unix() >= push.Expires {
		return refusal.Invalid("The application's request has expired. Go back to the application, and start again.")
	}
	spent, err := spentPushes.Exists(r, push.ID, now)
	if spent {
		return refusal.Invalid("The application's request has been used already. Go back to the application, and start again.")
	}
	return err
}

// spendPush lets a pushed request give one code.
func (p *Provider) spendPush(tx *store.Tx, push *pushed) error {
	tx.Lock(string(spentPushes) + " " + push.ID) // two people may race for it
	if err := p.checkPush(tx.Reader, push); err != nil {
		return err
	}
	// Nobody's ticket, or signing out everywhere would make the request new again. It
	// outlasts the request, for a replica whose clock is behind.
	return spentPushes.Put(tx, push.ID, "", struct{}{}, time.Unix(push.Expires, 0).Add(pushedLifetime))
}
