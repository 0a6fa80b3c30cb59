package openid

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

func (p *Provider) serveToken(v *web.Visit) error {
	request, err := readRequest(v)
	if err != nil {
		return err
	}
	response, err := p.server.Token(v.Context(), request)
	if err != nil {
		return err
	}
	v.Send(http.StatusOK, web.JSON, response)
	return nil
}

func (p *Provider) serveDeviceAuthorization(v *web.Visit) error {
	request, err := readRequest(v)
	if err != nil {
		return err
	}
	response, err := p.server.AuthorizeDevice(v.Context(), request, p.env.Settings.URL+DevicePath)
	if err != nil {
		return err
	}
	v.Send(http.StatusOK, web.JSON, response)
	return nil
}

func (p *Provider) servePush(v *web.Visit) error {
	request, err := readRequest(v)
	if err != nil {
		return err
	}
	response, err := p.server.Push(v.Context(), request)
	if err != nil {
		return err
	}
	v.Send(http.StatusCreated, web.JSON, response)
	return nil
}

func (p *Provider) serveIntrospection(v *web.Visit) error {
	request, err := readRequest(v)
	if err != nil {
		return err
	}
	response, err := p.server.Introspect(v.Context(), request)
	if err != nil {
		return err
	}
	v.Send(http.StatusOK, web.JSON, response)
	return nil
}

func (p *Provider) serveRevocation(v *web.Visit) error {
	request, err := readRequest(v)
	if err != nil {
		return err
	}
	if err := p.server.Revoke(v.Context(), request); err != nil {
		return err
	}
	v.W.Header().Set("Content-Type", web.JSON)
	v.W.WriteHeader(http.StatusOK)
	return nil
}

func (p *Provider) serveUserInfo(v *web.Visit) error {
	form, err := readForm(v)
	if err != nil {
		return err
	}
	accessToken := form.Get("access_token")
	scheme, credentials, hasCredentials := strings.Cut(v.Header.Get("Authorization"), " ")
	if hasCredentials && strings.EqualFold(scheme, "Bearer") {
		accessToken = credentials
	}
	if accessToken == "" {
		return &oauth.Error{Status: http.StatusUnauthorized, Code: "invalid_request", Description: "access token missing"}
	}
	claims, err := p.server.UserInfo(v.Context(), accessToken)
	if err != nil {
		return err
	}
	v.Send(http.StatusOK, web.JSON, claims)
	return nil
}

// readForm returns the parameters in the body. The query is ignored, because a secret in a URL ends up in logs.
func readForm(v *web.Visit) (url.Values, error) {
	request := v.Clone(v.Context())
	request.URL.RawQuery = ""
	if err := request.ParseForm(); err != nil {
		return nil, oauth.InvalidRequest("the body is not a form, or is too large")
	}
	return request.PostForm, nil
}

// readRequest reads a client's form and credentials. The credentials may be in HTTP
// Basic authentication, in the form, or in both if they agree.
func readRequest(v *web.Visit) (oauth.Request, error) {
	form, err := readForm(v)
	if err != nil {
		return oauth.Request{}, err
	}
	formID := form.Get("client_id")
	formSecret := form.Get("client_secret")
	basicID, basicSecret, hasBasic := v.BasicAuth()
	if !hasBasic {
		return oauth.Request{ClientID: formID, Secrets: []string{formSecret}, Address: v.Address, Form: form}, nil
	}
	clientID := basicDecodings(basicID)[0] // decoding does not change an app's name, so one value is enough
	secrets := basicDecodings(basicSecret)
	if formSecret != "" {
		idDiffers := formID != "" && formID != clientID
		if idDiffers || !slices.Contains(secrets, formSecret) {
			return oauth.Request{}, oauth.InvalidRequest("the credentials in Basic and in the body differ")
		}
		secrets = []string{formSecret}
	}
	// A pushed request is read from the form, and must name the client that authenticated.
	form.Set("client_id", clientID)
	return oauth.Request{ClientID: clientID, Secrets: secrets, Address: v.Address, Form: form}, nil
}

// basicDecodings returns the possible values of a Basic user name or password.
// RFC 6749 requires them to be URL-encoded, but many clients send them unencoded.
func basicDecodings(sent string) []string {
	decoded, err := url.QueryUnescape(sent)
	if err != nil {
		return []string{sent}
	}
	if decoded == sent {
		return []string{sent}
	}
	return []string{decoded, sent}
}
