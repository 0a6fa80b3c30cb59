package openid

import (
	"maps"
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
	// The form is not normalised, because an authorization request with a repeated parameter must be refused.
	form, err := readForm(v)
	if err != nil {
		return err
	}
	request, err := withCredentials(v, form)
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
	accessToken := normalise(form).Get("access_token")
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

// normalise accepts two deviations from RFC 6749 that existing clients may rely on: the case of a
// parameter's name does not matter, and a repeated parameter has its last value.
func normalise(form url.Values) url.Values {
	normalised := make(url.Values, len(form))
	// The order makes the standard, lower-case spelling win if a name is sent in several.
	for _, sent := range slices.Sorted(maps.Keys(form)) {
		name := strings.ToLower(sent)
		values := form[sent]
		switch name {
		case "resource", "audience":
			normalised[name] = values
		case "grant_type":
			normalised.Set(name, values[0])
		default:
			normalised.Set(name, values[len(values)-1])
		}
	}
	return normalised
}

// readRequest reads a client's form and credentials.
func readRequest(v *web.Visit) (oauth.Request, error) {
	form, err := readForm(v)
	if err != nil {
		return oauth.Request{}, err
	}
	return withCredentials(v, normalise(form))
}

// withCredentials finds the client's credentials. They may be in HTTP Basic
// authentication, in the form, or in both if they agree.
func withCredentials(v *web.Visit, form url.Values) (oauth.Request, error) {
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
